"""How the commands say things: results to standard output, messages to standard error."""

import contextlib
import re
import sys

import click

CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def plain(text: str) -> str:
    """The text with its control characters made harmless, as it may come from a system or a scenario."""
    return CONTROL.sub("?", text)


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not end a campaign
        print(plain(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    click.echo(plain(result))
