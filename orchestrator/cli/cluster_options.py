"""The options of `run`, `shrink` and `replay` that say where systems run."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from orchestrator.errors import InputError

if TYPE_CHECKING:
    from orchestrator.driver.launch import ClusterOptions


def with_cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options = [
        click.option(
            "--address",
            metavar="HOST:PORT",
            envvar="RAY_ADDRESS",
            help="A Ray cluster, or `auto`. Default: RAY_ADDRESS, else an embedded Ray.",
        ),
        click.option(
            "--resources",
            metavar="NAME=N",
            multiple=True,
            help="Declares what the embedded Ray has, as in rig=1.",
        ),
        click.option(
            "--wait",
            type=click.FloatRange(0),
            default=60.0,
            show_default=True,
            metavar="SECONDS",
            help="How long a cluster may take to offer a kind of node that it has never had.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def parse_cluster_options(address: str | None, resources: Sequence[str], wait: float) -> "ClusterOptions":
    from orchestrator.driver.launch import ClusterOptions

    address = None if address == "local" else address or None
    amounts = {}
    for text in resources:
        name, _, amount = text.partition("=")
        with contextlib.suppress(ValueError):
            amounts[name] = float(amount)
        if not name or not 0 < amounts.get(name, 0) < math.inf or amounts[name] % 1:
            raise InputError(f"--resources {text}: write a name and a whole number, such as rig=1.")
    if address and amounts:
        raise InputError(
            "--resources is for the embedded Ray. On a cluster, declare them with `ray start --resources`."
        )
    return ClusterOptions(address, amounts, wait if address else 0)
