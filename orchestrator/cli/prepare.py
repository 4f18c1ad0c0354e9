"""`weakspot prepare`. Each task brings its own click command, as an entry point in `weakspot.preparers`.

Such a command names its folder `out`. It may write there itself, or return its files as {relative path: text or
bytes}, so that nothing is written unless all went well.
"""

import copy
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from orchestrator import plugins
from orchestrator.cli.printing import say
from orchestrator.errors import InputError
from orchestrator.formatting import quoted

CAMPAIGN = "campaign.toml"


class Preparers(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return plugins.names("preparers")

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        command: click.Command = copy.copy(plugins.load_by_location("preparers", cmd_name))
        command.callback = functools.partial(_carry_out, command.callback)
        return command


def _carry_out(callback: Callable[..., Any] | None, /, **arguments: Any) -> None:
    out = Path(arguments["out"])
    if (out / CAMPAIGN).exists():
        raise InputError(f"{out / CAMPAIGN} exists already. Choose another folder with -o, or remove it.")
    if callback and (files := callback(**arguments)):
        _write(out, files)


def _write(out: Path, files: Mapping[str, str | bytes]) -> None:
    from orchestrator.files import replacing

    contents = {out / name: data.encode() if isinstance(data, str) else data for name, data in files.items()}
    for path, data in contents.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != data):
            raise InputError(f"{path} exists already. Choose another folder with -o, or remove it.")
    # The campaign file comes last: it marks the folder as whole.
    for path in sorted(contents, key=lambda path: path.name == CAMPAIGN):
        with replacing(path) as temporary:
            temporary.write_bytes(contents[path])
    say(f"Next: weakspot run {quoted(out / CAMPAIGN)}")


@click.group(cls=Preparers, subcommand_metavar="TASK [ARGS]...")
def prepare() -> None:
    """Set up a task that needs a data set or a simulator."""
