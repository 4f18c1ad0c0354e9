"""A target run and a shrink, and how each event changes them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, get_args

from orchestrator.campaign.outcome import Outcome
from orchestrator.scenarios.domain import Scenario, Stored
from orchestrator.store import events
from orchestrator.store.events import Purpose, ShrinkGoal, ShrinkPlanned
from orchestrator.store.storage import FILES, attachments_of

RunState = Literal["pending", "running", "done", "error", "unknown", "skipped", "void"]
STATES: tuple[RunState, ...] = get_args(RunState)
SPENDING = ("done", "error", "unknown")
OPEN = ("pending", "running")
UNFINISHED = (*OPEN, "unknown", "skipped")
NO_OUTCOME = Outcome.model_construct()

# The states in which a run may take each event. A late result is taken in any state, unless there is one.
STATES_BEFORE: dict[type[events.RunEvent], tuple[str, ...]] = {
    events.Handed: ("pending",),
    events.Approved: ("pending",),
    events.Skipped: ("pending", "unknown", "skipped"),
    events.Started: ("pending",),
    events.Released: ("running",),
    events.Lost: OPEN,
    events.Edited: (*UNFINISHED, "error", "void"),
    events.Finished: (*UNFINISHED, "error", "void"),
    events.Rescored: ("done", "error"),
    events.Amended: ("done", "error", "unknown", "skipped", "void"),
    events.Attached: STATES,
}


@dataclass(frozen=True)
class Amendment:
    at: str
    by: str
    reason: str
    old_state: RunState
    old_outcome: Outcome
    old_scenario: Stored | None = None  # if the amendment changed it


@dataclass(frozen=True)
class Attachment:
    at: str
    by: str
    note: str
    file: str


@dataclass(frozen=True)
class Run:
    """An immutable target run: applying an event gives a new one. `events.Proposed` explains the first fields."""

    id: str
    purpose: Purpose
    parent: str | None
    batch: int
    scenario: Scenario
    row: int | None
    seed: int | None
    reason: str
    version: str
    drawn: int | None
    replicate: int
    shrink: int | None
    origin: Purpose  # the purpose for which its scenario was first chosen; a retry has its parent's
    state: RunState = "pending"
    outcome: Outcome = NO_OUTCOME
    files: str = ""  # relative to the campaign's folder
    finished_at: str = ""
    operator: str = ""  # who entered its result or skipped it; empty where a driver ran it
    planned: Stored | None = None  # as proposed, where something else was run
    attempts: int = 0
    receipt: str = ""  # of the latest attempt, if its worker leaves any
    handed: bool = False  # to a person, so no driver starts it
    handed_to: str = ""  # the operator who took it on the live page
    device: str = ""  # that operator's browser
    approved: bool = False
    retried_as: str | None = None
    amendments: tuple[Amendment, ...] = ()
    attachments: tuple[Attachment, ...] = ()

    @property
    def folders(self) -> list[str]:
        """Those that hold its files. A ledger may be a stranger's, and name any folder."""
        own = self.files if re.fullmatch(rf"{FILES}/\w[\w.-]*", self.files) else ""
        attached = attachments_of(self.id) if any(each.file for each in self.attachments) else ""
        return [folder for folder in (own, attached) if folder]

    @property
    def stored(self) -> Stored:
        return self.scenario, self.row

    @property
    def imported(self) -> bool:
        return self.purpose == Purpose.IMPORTED

    @property
    def in_replay(self) -> bool:
        """Whether a replay made it, for whatever purpose. Its id then begins with the replay's, as in r1-t0007."""
        return self.id.startswith("r")

    @property
    def retry_of(self) -> str | None:
        return self.parent if self.purpose == Purpose.RETRY else None

    @property
    def original(self) -> bool:
        """Whether it is the first run of its scenario in this folder."""
        return self.parent is None or self.purpose in (Purpose.REPLAY, Purpose.SHRINK)

    @property
    def spends(self) -> bool:
        """Whether it uses a run of the target's budget."""
        return self.state in SPENDING and not self.imported and self.shrink is None

    @property
    def as_planned(self) -> "Run":
        return replace(self, scenario=self.planned[0], row=self.planned[1]) if self.planned else self

    @property
    def history(self) -> list[tuple[RunState, Outcome]]:
        """Its state and outcome before each amendment, and now."""
        return [*((a.old_state, a.old_outcome) for a in self.amendments), (self.state, self.outcome)]

    @property
    def proposal(self) -> events.Proposed:
        """The event that would propose this run as it is now."""
        return events.Proposed(**{name: getattr(self, name) for name in events.Proposed.model_fields})

    def is_with(self, operator: str, device: str) -> bool:
        """Whether this operator has taken it on this device. One with no device on record is theirs on any."""
        return bool(operator) and self.handed_to == operator and self.device in ("", device)

    def after(self, event: events.RunEvent, at: str, by: str) -> "Run":
        match event:
            case events.Started(version=version, receipt=receipt, files=files):
                started = replace(self, version=version, receipt=receipt, files=files)
                return replace(started, state="running", attempts=self.attempts + 1)
            case events.Rescored(outcome=outcome):
                return replace(self, state="error" if outcome.error else "done", outcome=outcome)
            case events.Finished(outcome=outcome):
                state: RunState = "error" if outcome.error else "done"
                operator = by if outcome.seconds is None and self.state != "running" else ""
                return replace(self, state=state, outcome=outcome, finished_at=at, operator=operator)
            case events.Handed(version=version, to=operator, device=device):
                taken = replace(self, handed_to=operator, device=device) if operator else self
                return replace(taken, handed=True, version=version)
            case events.Attached(note=note, file=file):
                return replace(self, attachments=(*self.attachments, Attachment(at, by, note, file)))
            case events.Approved():
                return replace(self, approved=True)
            case events.Skipped():
                return replace(self, state="skipped", operator=by)
            case events.Released():
                return replace(self, state="pending", approved=False)
            case events.Lost(cause=cause):
                return replace(self, state="unknown", outcome=Outcome(error=cause))
            case events.Edited(scenario=scenario):
                return self._really_run(scenario)
            case events.Amended():
                return self._amended(event, at, by)
        raise TypeError(f"{event.name} changes no run")

    def _amended(self, event: events.Amended, at: str, by: str) -> "Run":
        old_scenario = None if event.scenario is None else self.stored
        amendment = Amendment(at, by, event.reason, self.state, self.outcome, old_scenario)
        run = replace(self._really_run(event.scenario), amendments=(*self.amendments, amendment))
        if event.metrics == {} and self.state != "done":  # only its scenario changes
            return run
        kept = {key: value for key, value in self.outcome.metrics.items() if key not in event.removed}
        changes = {"error": "", "invalid": False, "metrics": kept | (event.metrics or {})}
        removed = dict.fromkeys(event.removed, "an amendment took it away")
        changes["unjudged"] = self.outcome.unjudged | removed
        changes |= {key: value for key in ("kind", "trace") if (value := getattr(event, key)) is not None}
        changes |= {} if event.trace is None else {"units": event.units}
        run = replace(run, outcome=self.outcome.model_copy(update=changes))
        if event.metrics is None:
            return replace(run, state="void")
        operator = self.operator if self.finished_at else by
        return replace(run, state="done", finished_at=self.finished_at or at, operator=operator)

    def _really_run(self, scenario: Scenario | None) -> "Run":
        """None changes nothing, and an empty scenario stands for the one that was proposed."""
        if scenario is None:
            return self
        if not scenario:
            return replace(self.as_planned, planned=None)
        planned = None if self.imported else self.planned or self.stored
        return replace(self, planned=planned, scenario=scenario, row=None, drawn=None)

    @property
    def scenarios(self) -> list[Stored]:
        """Each that it has been recorded with: before an amendment, and now."""
        return [*(a.old_scenario for a in self.amendments if a.old_scenario), self.stored]


@dataclass(frozen=True)
class Shrink:
    """Some failures, and the runs that make them milder. Its own allowance pays, and not the target's budget."""

    plan: ShrinkPlanned
    runs: Mapping[str, Run]  # by id
    exhausted: frozenset[str] = frozenset()  # the failures that have no milder scenario left to try

    @property
    def used(self) -> int:
        return sum(run.state in SPENDING for run in self.runs.values())

    @property
    def open(self) -> list[Run]:
        return [run for run in self.runs.values() if run.state in OPEN]

    @property
    def affordable(self) -> list[Run]:
        """The pending runs that the allowance covers; first those that a person may be running."""
        pending = sorted((run for run in self.open if run.state == "pending"), key=lambda run: not run.handed)
        running = len(self.open) - len(pending)
        return pending[: max(0, self.plan.runs - self.used - running)]

    def runs_for(self, failure: str) -> list[Run]:
        """The runs made for one failure, with their retries."""
        own: dict[str, Run] = {}
        for run in self.runs.values():
            if run.retry_of in own or (run.parent == failure and not run.retry_of):
                own[run.id] = run
        return list(own.values())

    @property
    def due(self) -> list[ShrinkGoal]:
        """The goals whose next run may be proposed now; first those that have had the fewest."""
        runs = {goal.id: self.runs_for(goal.id) for goal in self.plan.goals}
        goals = [
            goal
            for goal in self.plan.goals
            if goal.id not in self.exhausted and not any(run.state in OPEN for run in runs[goal.id])
        ]
        unplanned = max(0, self.plan.runs - self.used - len(self.open))
        return sorted(goals, key=lambda goal: len(runs[goal.id]))[:unplanned]

    @property
    def finished(self) -> bool:
        return not (self.due or self.affordable or any(run.state == "running" for run in self.open))
