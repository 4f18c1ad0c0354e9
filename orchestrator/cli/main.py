"""The `weakspot` command. A subcommand imports what is heavy only when it runs."""

import contextlib
import keyword
import os
import sys
from importlib import import_module

import click

from orchestrator.errors import InputError, WeakspotError, suggest
from orchestrator.formatting import plain

# How the commands say things: results to standard output, messages to standard error.


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not end a campaign
        print(plain(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    click.echo(plain(result))


# In the order of the help, each with its file.
COMMANDS = {
    **dict.fromkeys(["init", "check", "prepare"], "setting_up"),
    **dict.fromkeys(["run", "shrink"], "run"),
    **dict.fromkeys(["status", "report", "serve"], "viewing"),
    "predict": "predict",
    **dict.fromkeys(["export", "ask"], "sheets"),
    **dict.fromkeys(["tell", "import", "amend", "retry", "approve", "skip", "stop"], "results"),
    "replay": "run",
    "copy": "copy",
    "bench": "bench",
}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            raise InputError(f"There is no command {cmd_name!r}. {suggest(cmd_name, COMMANDS)}")
        name = f"{cmd_name}_" if keyword.iskeyword(cmd_name) else cmd_name
        command: click.Command = getattr(import_module(f"orchestrator.cli.{COMMANDS[cmd_name]}"), name)
        return command


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="weakspot", message="%(package)s %(version)s")
def weakspot() -> None:
    """Find many different real failures with few real test runs, guided by a cheap simulator.

    \b
    Try it:           weakspot run toy-2d
    Your own system:  weakspot init

    DIR is a campaign's folder, or an address such as s3://bucket/NAME. A campaign file or a task's name stands
    for its default folder, runs/NAME.
    """


def main() -> int:
    try:
        status = weakspot.main(prog_name="weakspot", standalone_mode=False)
        sys.stdout.flush()
        return status if isinstance(status, int) else 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return 1
    except WeakspotError as error:
        click.echo(f"Error: {error}", err=True)
        return error.exit_status
    except MemoryError:
        click.echo("Error: There is not enough memory. Allow more, or make the input smaller.", err=True)
        return 1
    except OSError as error:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # nothing is flushed again at exit
        if not isinstance(error, BrokenPipeError):
            click.echo(f"Error: {_explain(error)}", err=True)
        return 1


def _explain(error: OSError) -> str:
    try:
        os.getcwd()
    except FileNotFoundError:
        return "The working folder was deleted or replaced. Give the command again from a folder that exists."
    return f"{error.filename or 'The output'}: {error.strerror}. Check the path and the free space."
