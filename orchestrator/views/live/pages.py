"""Fills the live page's templates."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.kinds import KIND
from orchestrator.operations import asking, entries
from orchestrator.operations.edits import editable_names
from orchestrator.operations.sheets.layout import run_mark, shown_names
from orchestrator.store.code_names import coded, is_blind
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.store.text import changes_at_the_rig, nothing_left
from orchestrator.tables.cells import as_text
from orchestrator.views.live import run_text
from orchestrator.views.live.form import MAX_NAME, MAX_TEXT
from orchestrator.views.live.guard import MAX_LOG, MAX_UPLOAD
from orchestrator.views.live.site import ServedCampaign
from orchestrator.views.status import proxy_advice, time_left
from orchestrator.views.templating import template_environment

if TYPE_CHECKING:
    from orchestrator.views.report.style import Plot


# What the rig's page shows to one operator.


def takes_result(state: State, run: Run) -> bool:
    """Whether a person may have its result."""
    by_hand = run.handed or not state.campaign.target.kind.automatic
    return run.state == "unknown" or (run.state == "pending" and by_hand)


def switch_for(state: State, metric: str) -> dict[str, str] | None:
    """The labels and values of a yes/no switch. A formula has one, and so has a metric that is only 0 or 1."""
    requirement = next(each for each in state.requirements.values() if each.metric == metric)
    if requirement.holds:
        return {"Met": "true", "Broken": "false"}
    values = {requirement.value(run.outcome) for run in state.counted} - {None}
    is_binary = values <= {0, 1} if values else requirement.limit in (0.5, 1)
    return {"Yes": "1", "No": "0"} if is_binary and requirement.fails(0.0) != requirement.fails(1.0) else None


class Rig:
    """`run` is the one with the buttons. Once a page shows it, the address names it, and no other takes its place.

    `after` is the run that the operator has just dealt with, whose verdict stands at the top.
    """

    def __init__(
        self, served: ServedCampaign, operator: str, device: str, run_id: str, after_id: str
    ) -> None:
        # Asked before the ledger is read, or a choice that ended in between would be missed by both.
        self.choosing = served.is_choosing_for(operator, device)
        self.problem = served.problem_in_choosing(operator, device)
        self.snapshot = served.folder.snapshot()
        state, target = self.snapshot.state, self.snapshot.campaign.target
        self.manual = not target.kind.automatic
        self.after = state.runs.get(after_id)
        waiting = state.affordable
        self.under_way = state.running + [run for run in waiting if run.approved and not run.handed]
        held = [run for run in waiting if state.held(run)]
        # A run that is approved while the rig is busy would start before anyone has set the rig up for it.
        has_room = target.workers == "auto" or len(self.under_way) < target.workers
        own = [run for run in waiting if run.is_with(operator, device)]
        self.run = state.runs.get(run_id) or next(iter(own + (held if has_room else [])), None)
        self.is_own = bool(self.run and self.run.is_with(operator, device))
        any_free = any(asking.is_free(state, run) for run in waiting)
        self.can_take = self.manual and (any_free or asking.can_propose(state))
        cut_off = [run for run in state.unknown if not run.retried_as]
        others = cut_off + [run for run in waiting if run.handed or state.held(run)]
        self.others = [run for run in others if run is not self.run]

    @property
    def address(self) -> str:
        query = [f"{key}={run.id}" for key, run in (("after", self.after), ("run", self.run)) if run]
        return f"rig?{'&'.join(query)}".rstrip("?")


# The plots of a run's trace. An open page asks for them every few seconds, so the latest are kept.


MAX_PLOTS = 12
KEPT_RUNS = 16

_kept: dict[tuple[str, ...], list["Plot"]] = {}
_drawing = threading.Lock()  # matplotlib's style is global


def plots_of(snapshot: Snapshot, run: Run) -> list["Plot"]:
    if not run.outcome.trace:
        return []
    from orchestrator.views.report.plots import trace_plots
    from orchestrator.views.report.style import styled

    requirements = snapshot.state.requirements
    key = (snapshot.state.uid, run.outcome.trace, run.finished_at, str(requirements))
    with _drawing:
        if key not in _kept:
            if not (trace := snapshot.trace_to_judge(run.outcome, requirements)):
                return []
            with styled():
                _keep(key, trace_plots(run.id, trace, requirements.values(), MAX_PLOTS))
        return _kept[key]


def inputs_of(snapshot: Snapshot, run: Run) -> list["Plot"]:
    if not snapshot.domain.signals:
        return []
    from orchestrator.views.report.plots import input_plots
    from orchestrator.views.report.style import styled

    key = (snapshot.state.uid, run.id, repr(run.scenario))
    with _drawing:
        if key not in _kept:
            with styled():
                _keep(key, input_plots(snapshot, run))
        return _kept[key]


def _keep(key: tuple[str, ...], plots: list["Plot"]) -> None:
    if len(_kept) >= KEPT_RUNS:
        del _kept[next(iter(_kept))]
    _kept[key] = plots


TEMPLATES = Path(__file__).with_name("templates")

_environment = template_environment(TEMPLATES, live=True)
_environment.filters.update(exact=as_text)
_environment.globals.update(
    run_text=run_text,
    coded=coded,
    nothing_left=nothing_left,
    is_blind=is_blind,
    inputs_of=inputs_of,
    changes_at_the_rig=changes_at_the_rig,
    run_mark=run_mark,
    proxy_advice=proxy_advice,
    takes_result=takes_result,
    switch_for=switch_for,
    editable_names=editable_names,
    shown_names=shown_names,
    takes_logs=entries.takes_logs,
    kinds_of=lambda state: sorted({kind for run in state.runs.values() for kind in run.outcome.kinds}),
    time_left=time_left,
    KIND=KIND,
    MAX_NAME=MAX_NAME,
    MAX_TEXT=MAX_TEXT,
    MAX_LOG=MAX_LOG,
    MAX_UPLOAD=MAX_UPLOAD,
)


def render(name: str, **values: Any) -> str:
    return _environment.get_template(f"live_{name}.html").render(tab=name, **values)
