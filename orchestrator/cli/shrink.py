import signal
from pathlib import Path
from typing import Any

import click

from orchestrator.cli.arguments import (
    folder_argument,
    open_for_change,
    parse_cluster_options,
    single_option,
    with_cluster_options,
)
from orchestrator.cli.driving import drive, on_signals
from orchestrator.cli.printing import say, show
from orchestrator.formatting import quoted


@click.command()
@folder_argument
@single_option("--id", "run_id", metavar="ID", help="The failure. Default: the mildest of each mode.")
@click.option(
    "--runs",
    type=click.IntRange(0, 10_000),
    metavar="N",
    help="The most target runs for this shrink, in all. They come on top of target.runs. Default: 10.",
)
@with_cluster_options
def shrink(path: Path, run_id: str | None, runs: int | None, **where: Any) -> int:
    """Move failures towards the nominal scenario, while they still fail in the same way.

    The same command resumes a shrink, or shows its result again. To spend more runs on it, raise --runs.
    With a manual target, `ask` and `tell` make the runs.
    """
    from orchestrator.driver.launch import Launch, inspect
    from orchestrator.driver.loop import Loop
    from orchestrator.driver.scheduler import ShrinkScheduler
    from orchestrator.driver.session import ActiveCampaign
    from orchestrator.operations import shrinking
    from orchestrator.shrink.text import describe_shrink
    from orchestrator.store.configure import leased
    from orchestrator.store.locate import warn_if_file_changed
    from orchestrator.store.recovery import recover

    folder, cluster_options = open_for_change(path), parse_cluster_options(**where)
    warn_if_file_changed(folder, say)
    automatic, stop_reason = folder.campaign.target.kind.automatic, ""
    if automatic:
        inspect(Launch(folder.path, folder.loaded), cluster_options)
    with on_signals(signal.default_int_handler), leased(folder.storage) as heartbeat:
        recover(folder.ledger, driving=True)
        if (plan := shrinking.plan_for(folder.snapshot(), run_id, runs)) is None:
            show("There is no failure to shrink.")
            return 0
        shrinking.begin(folder, plan)
        if automatic and not folder.state.shrinks[plan.number].finished:
            loop = Loop(folder, heartbeat.token, scheduler=ShrinkScheduler(folder))
            drive([ActiveCampaign(loop, heartbeat)], cluster_options)
            stop_reason = loop.stop_reason
    snapshot = folder.snapshot()
    show("\n".join(describe_shrink(snapshot, snapshot.state.shrinks[plan.number])))
    if stop_reason:
        say(f"The shrink stopped short. {stop_reason}")
    elif not snapshot.state.shrinks[plan.number].finished:
        say(
            f"Next: weakspot ask {quoted(folder.path)} -o sheet.csv, fill it in, and tell it. "
            "Each sheet depends on the last, so repeat that until `ask` says that the shrink is over."
        )
    return int(bool(stop_reason))
