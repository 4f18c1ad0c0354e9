"""Driving campaigns from a terminal, which shows their progress and may send signals."""

import contextlib
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from orchestrator.cli.printing import say

if TYPE_CHECKING:
    from orchestrator.driver.launch import ClusterOptions
    from orchestrator.driver.session import Driven

SWITCH_SECONDS = 0.0005  # a worker's thread must get its turn quickly while a strategy computes


@contextlib.contextmanager
def on_signals(handler: Callable[..., Any]) -> Iterator[None]:
    """Handles the signals that ask a driver to stop. SIGHUP stays ignored under nohup."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def drive(campaigns: Sequence["Driven"], cluster_options: "ClusterOptions") -> bool:
    """Runs the campaigns until they end, and returns whether a signal interrupted them."""
    from orchestrator.cli.progress import Progress
    from orchestrator.driver.launch import cluster_for
    from orchestrator.driver.session import Session

    sys.setswitchinterval(SWITCH_SECONDS)
    session: Session | None = None
    early = []

    def interrupt(*_: Any) -> None:
        early.append(True)
        if session:
            session.interrupts += 1
        elif len(early) > 1:  # the cluster may never answer
            os._exit(1)

    # Ray sets its own handler for SIGTERM as it starts, so ours is set before and after.
    with on_signals(interrupt), cluster_for(campaigns, cluster_options) as cluster, on_signals(interrupt):
        if early:
            raise click.Abort
        session = Session(campaigns, cluster, say, cluster_options.patience)
        with Progress([driven.loop.folder for driven in campaigns]) as progress:
            session.run(progress.update)
    return bool(early)
