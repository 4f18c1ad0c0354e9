"""What became of a target run whose answer never reached the ledger.

Where a worker can reach the campaign folder, it creates `receipts/ID.ATTEMPT.start` before the run and
`.json` after it. Only one process can create the first, so whoever does knows that the attempt is theirs.
"""

import contextlib
from pathlib import Path
from typing import Any

from orchestrator.campaign.model import Section
from orchestrator.ledger import locks
from orchestrator.ledger.ledger import Events, Ledger
from orchestrator.ledger.state import Run

DRIVER_ENDED = "the driver ended while it ran"


class _Receipt(Section):
    score: float | None = None
    error: str = ""
    seconds: float | None = None
    metrics: dict[str, float] | None = None


def receipt_name(run_id: str, attempt: int) -> str:
    return f"receipts/{run_id}.{attempt}"


def _result(folder: Path | None, run: Run) -> dict[str, Any] | None:
    """A receipt has no checksum, and what enters the ledger stays there for good, so its shape is checked."""
    with contextlib.suppress(OSError, ValueError):
        if folder and run.attempts:
            text = (folder / f"{receipt_name(run.id, run.attempts)}.json").read_text()
            return _Receipt.model_validate_json(text).model_dump(exclude_unset=True) or None
    return None


def _call_off(folder: Path | None, run: Run) -> bool:
    """True if the attempt has not started, and now never will."""
    with contextlib.suppress(OSError):
        if folder and run.shared:
            (folder / "receipts").mkdir(exist_ok=True)
            (folder / f"{receipt_name(run.id, run.attempts)}.start").touch(exist_ok=False)
            return True
    return False


def _unstarted(folder: Path | None, run: Run) -> bool:
    """What `_call_off` would answer, without writing."""
    return bool(
        folder and run.shared and not (folder / f"{receipt_name(run.id, run.attempts)}.start").exists()
    )


def settle_cut_off(
    ledger: Ledger, events: Events, run: Run, cause: str, *, only_looking: bool = False
) -> bool:
    """True if the run is pending again."""
    never_ran = _unstarted if only_looking else _call_off
    if result := _result(ledger.folder, run):
        events.add("finished", id=run.id, **result)
    elif ledger.state.campaign.target.repeatable or never_ran(ledger.folder, run):
        events.add("released", id=run.id)
        return True
    else:
        events.add("lost", id=run.id, cause=cause)
    return False


def _settle_all(ledger: Ledger, events: Events, *, orphaned: bool, only_looking: bool = False) -> None:
    for run in ledger.state.runs.values():
        if run.state == "running" and orphaned:
            settle_cut_off(ledger, events, run, DRIVER_ENDED, only_looking=only_looking)
        elif run.state == "unknown" and (result := _result(ledger.folder, run)):
            events.add("finished", id=run.id, **result)


def recover(ledger: Ledger, *, driving: bool = False) -> None:
    """Settles the runs that a dead driver left under way, and collects results that came late."""
    ledger.refresh()
    deserted = not driving and bool(ledger.state.running) and _driverless(ledger)
    with ledger.transaction() as events:
        _settle_all(ledger, events, orphaned=driving or (deserted and ledger.driver() is None))


def _driverless(ledger: Ledger) -> bool:
    return ledger.driver() is None and not (ledger.folder and locks.beating_elsewhere(ledger.folder))


def collect_late_results(ledger: Ledger) -> None:
    with ledger.reading() as state:
        waiting = any(run.state == "unknown" and _result(ledger.folder, run) for run in state.runs.values())
    if waiting:
        with ledger.transaction() as events:
            _settle_all(ledger, events, orphaned=False)


def show_orphans(ledger: Ledger) -> None:
    """For a view: shows a dead driver's runs as `recover` will record them, and writes nothing."""
    if (
        not any(run.state in ("running", "unknown") for run in ledger.state.runs.values())
        or ledger.driver() is not None
    ):
        return
    ledger.refresh()
    events = Events()
    _settle_all(ledger, events, orphaned=True, only_looking=True)
    ledger.state.apply({"at": "", "by": "", "events": events})
