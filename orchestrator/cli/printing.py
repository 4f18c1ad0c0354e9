"""How the commands say things: results to standard output, messages to standard error."""

import contextlib
import sys

import click

from orchestrator.formatting import plain


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not end a campaign
        print(plain(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    click.echo(plain(result))
