"""`init`, `check` and `prepare`."""

import copy
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from orchestrator import plugins
from orchestrator.cli.arguments import PATH, set_option
from orchestrator.cli.main import say, show
from orchestrator.errors import InputError
from orchestrator.formatting import counted, quoted

STARTER = Path(__file__).with_name("starter")


@click.command()
@click.argument("place", default=".", type=PATH)
def init(place: Path) -> None:
    """Write a starter campaign that runs as it is.

    PLACE is a folder, or the name of a .toml file. Default: here.
    """
    campaign = place if place.suffix == ".toml" else place / "campaign.toml"
    files = {campaign: STARTER / "campaign.toml", campaign.with_name("systems.py"): STARTER / "systems.py"}
    for path in files:
        if path.exists():
            raise InputError(
                f"{path} exists, and is left as it is. Name another folder: weakspot init FOLDER"
            )
    campaign.parent.mkdir(parents=True, exist_ok=True)
    for path, template in files.items():
        path.write_bytes(template.read_bytes())
    say(f"Wrote {' and '.join(map(str, files))}. Next: weakspot check {quoted(campaign)}")


@click.command()
@click.argument("name", metavar="CAMPAIGN")
@set_option
def check(name: str, settings: tuple[str, ...]) -> None:
    """Validate a campaign and try one run of each proxy.

    The target is neither run nor loaded, and no budget is spent.
    """
    from orchestrator.campaign.load import load_campaign, parse_override
    from orchestrator.driver.preflight import check_campaign

    remarks = 0
    for line, is_remark in check_campaign(load_campaign(name, dict(map(parse_override, settings)))):
        show(line)
        remarks += is_remark
    show(f"It can be run; see the {counted(remarks, 'remark')} above." if remarks else "No problem found.")


# `weakspot prepare`. Each task brings its own click command, as an entry point in `weakspot.preparers`.
#
# Such a command names its folder `out`. It may write there itself, or return its files as {relative path: text or
# bytes}, so that nothing is written unless all went well.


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
