"""How the commands say things: results to standard output, messages to standard error."""

import contextlib
import re
import shlex
import sys
from typing import Any

import click

CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
SHOWN_VALUES = 8


def plain(text: str) -> str:
    """The text with its control characters made harmless, as it may come from a system or a scenario."""
    return CONTROL.sub("?", text)


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not end a campaign
        print(plain(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    click.echo(plain(result))


def quoted(path: object) -> str:
    return shlex.quote(str(path))


def spell_scenario(scenario: dict[str, Any]) -> str:
    scalars = [(name, value) for name, value in scenario.items() if not isinstance(value, list)]
    parts = [
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value!s:.40}"
        for name, value in scalars
    ]
    return " ".join(parts[:SHOWN_VALUES]) + (" ..." if len(parts) > SHOWN_VALUES else "")
