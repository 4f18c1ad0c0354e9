"""The plots of a run's trace. An open page asks for them every few seconds, so the latest are kept."""

import threading
from typing import TYPE_CHECKING

from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot

if TYPE_CHECKING:
    from orchestrator.report.plots.style import Plot

MAX_PLOTS = 12
KEPT_RUNS = 16

_kept: dict[tuple[str, ...], list["Plot"]] = {}
_drawing = threading.Lock()  # matplotlib's style is global


def plots_of(snapshot: Snapshot, run: Run) -> list["Plot"]:
    if not run.outcome.trace:
        return []
    from orchestrator.report.plots.signals import trace_plots
    from orchestrator.report.plots.style import styled

    requirements = snapshot.state.requirements
    key = (snapshot.state.uid, run.outcome.trace, run.finished_at, str(requirements))
    with _drawing:
        if key not in _kept:
            if not (trace := snapshot.trace_to_judge(run.outcome, requirements)):
                return []
            if len(_kept) >= KEPT_RUNS:
                del _kept[next(iter(_kept))]
            with styled():
                _kept[key] = trace_plots(run.id, trace, requirements.values(), MAX_PLOTS)
        return _kept[key]
