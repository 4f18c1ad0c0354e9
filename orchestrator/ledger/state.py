"""The state that the ledger's events fold into. Each `_on_NAME` method defines the event NAME."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

from orchestrator.campaign.model import Campaign, Scenario

RunState = Literal["pending", "running", "done", "error", "unknown", "skipped", "void"]
STATES: tuple[RunState, ...] = get_args(RunState)
SPENDING = ("done", "error", "unknown")
OPEN = ("pending", "running")


@dataclass(frozen=True)
class Amendment:
    at: str
    by: str
    reason: str
    old_state: RunState
    old_score: float | None


@dataclass
class Run:
    """One target run. On a pool it has a `row` and an empty `scenario`, unless other values were run."""

    id: str
    origin: Literal["initial", "search", "audit", "imported"]
    batch: int
    scenario: Scenario
    row: int | None = None  # the place in the pool
    seed: int | None = None
    reason: str = ""
    version: str = ""
    drawn: int | None = None  # the distribution that it was drawn from at random, if it was
    replicate: int = 0
    retry_of: str | None = None
    state: RunState = "pending"
    score: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    error: str = ""
    seconds: float | None = None
    files: str = ""  # relative to the campaign folder
    finished_at: str = ""
    planned: tuple[Scenario, int | None] | None = None  # as proposed, where something else was run
    attempts: int = 0
    shared: bool = False  # its latest attempt could reach the campaign folder
    handed: bool = False  # to a person, so no driver starts it
    approved: bool = False
    retried_as: str | None = None
    amendments: list[Amendment] = field(default_factory=list)

    @property
    def spends(self) -> bool:
        return self.state in SPENDING and self.origin != "imported"

    @property
    def as_planned(self) -> "Run":
        return replace(self, scenario=self.planned[0], row=self.planned[1]) if self.planned else self

    @property
    def original(self) -> bool:
        """Whether it is the first run of its scenario."""
        return not self.replicate and not self.retry_of


@dataclass(frozen=True)
class Request:
    """A proxy run that the next batch waits for. Kind `p` is a place in the fill; `d` is a chosen scenario."""

    kind: Literal["p", "d"]
    number: int
    batch: int
    scenario: Scenario
    row: int | None = None
    reason: str = ""

    @property
    def key(self) -> tuple[str, int]:
        return self.kind, self.number


@dataclass(frozen=True)
class Series:
    """A proxy's runs since its version or the bounds last changed."""

    index: int = 0
    after: int = 0  # fill numbers up to this belong to earlier series
    seen: int = 0  # fill numbers up to this are open to every round


class State:
    campaign: Campaign  # from the first record on

    def __init__(self) -> None:
        self.uid = ""
        self.created_at = ""
        self.configuration: dict[str, Any] = {}  # the latest `configured` event
        self.changes: list[tuple[str, str]] = []  # when, and what
        self.runs: dict[str, Run] = {}
        self.results: list[Run] = []  # in the order that their outcomes came
        self.timeline: list[
            tuple[str, Run | None]
        ] = []  # when each came; None where their meaning was revised
        self.records = 0
        self.updated_at = ""
        self.batch = -1
        self.distribution = 0  # counts the changes of bounds and constraints
        self.draws = 0  # how far its random sequence has been used
        self.series: dict[str, Series] = {}
        self.requests: dict[str, list[Request]] = defaultdict(list)
        self.chosen: Counter[str] = Counter()  # the highest `d` number of each proxy
        self.stages = 0  # of screening, done for the next batch
        self.training_seconds = 0.0
        self.exhausted = False
        self.replay = False  # its runs are given, and none is proposed
        self.judged = False  # the replay has given its verdict
        self.filled = False
        self.driver: str | None = None
        self.driven = False  # ever
        self.stop_reason = ""
        self._told_to_stop: set[str | None] = set()

    @property
    def stop_requested(self) -> bool:
        return self.driver in self._told_to_stop

    @property
    def used(self) -> int:
        return sum(run.spends for run in self.runs.values())

    @property
    def seconds(self) -> float:
        return sum(run.seconds or 0 for run in self.runs.values() if run.origin != "imported")

    @property
    def open(self) -> list[Run]:
        return [run for run in self.runs.values() if run.state in OPEN]

    @property
    def running(self) -> list[Run]:
        return [run for run in self.runs.values() if run.state == "running"]

    @property
    def room(self) -> int:
        """How many more target runs the budget lets start."""
        target = self.campaign.target
        if target.seconds and self.seconds >= target.seconds:
            return 0
        return max(0, target.runs - self.used - len(self.running))

    @property
    def affordable(self) -> list[Run]:
        """The pending runs that the budget covers; first those that a person may be running."""
        pending = [run for run in self.runs.values() if run.state == "pending"]
        return sorted(pending, key=lambda run: not run.handed)[: self.room]

    @property
    def unplanned(self) -> int:
        """How many more target runs may be proposed."""
        return 0 if self.exhausted or self.replay else self.room - len(self.affordable)

    @property
    def idle(self) -> bool:
        """Whether no target run is under way or waits for a driver."""
        return all(run.handed for run in self.affordable) and not self.running

    @property
    def initial_left(self) -> int:
        """How many random scenarios are still due before the search starts. Imported ones stand in."""
        target = self.campaign.target
        live = (
            r
            for r in self.runs.values()
            if r.state in OPEN or (r.state in SPENDING and target.counts(r.version))
        )
        begun = sum(run.original and (run.origin != "imported" or run.state == "done") for run in live)
        return max(0, self.campaign.initial - begun)

    @property
    def searched(self) -> int:
        """How many scenarios were proposed after the initial ones."""
        return sum(run.original and run.origin in ("search", "audit") for run in self.runs.values())

    @property
    def target_finished(self) -> bool:
        return not (self.unplanned or self.affordable or self.running)

    @property
    def counted(self) -> list[Run]:
        """The finished runs of the version under test."""
        target = self.campaign.target
        return [run for run in self.runs.values() if run.state == "done" and target.counts(run.version)]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.counted if self.failed(run)]

    def failed(self, run: Run) -> bool | None:
        return bool(self.campaign.failure.fails(run.score)) if run.state == "done" else None

    def last_try(self, run: Run) -> Run:
        while run.retried_as:
            run = self.runs[run.retried_as]
        return run

    def held(self, run: Run) -> bool:
        return self.campaign.target.confirm and run.state == "pending" and not run.approved and not run.handed

    def next_id(self, offset: int = 0) -> str:
        return f"t{len(self.runs) + offset + 1:04d}"

    def apply(self, record: dict[str, Any]) -> None:
        self.updated_at, self._by = record["at"], record["by"]
        self.records += 1
        for event in record["events"]:
            fields = dict(event)
            getattr(self, f"_on_{fields.pop('event')}")(**fields)

    def _on_created(self, format: int, uid: str) -> None:
        self.uid, self.created_at = uid, self.updated_at

    def _on_configured(self, **configuration: Any) -> None:
        self.configuration = configuration
        self.campaign = Campaign.model_validate(configuration["campaign"])
        for run in self.open:
            if run.state == "pending" and not run.handed:
                run.version = self.campaign.target.version
        self.changes += [(self.updated_at, change) for change in configuration["changes"]]
        if configuration["changes"]:
            self.exhausted = self.filled = False
            self.timeline.append((self.updated_at, None))
        if configuration["distribution"] != self.distribution:
            self.distribution, self.draws = configuration["distribution"], 0
        for name, fields in configuration["series"].items():
            if fields["index"] != self.series.get(name, Series()).index:
                self.requests[name], self.stages = [], 0
            self.series[name] = Series(**fields)

    def _on_proposed(self, **fields: Any) -> None:
        run = self.runs[fields["id"]] = Run(**fields)
        if run.retry_of:
            self.runs[run.retry_of].retried_as = run.id

    def _on_planned(
        self, batch: int, draws: int, seconds: float, redrawn: list[str], exhausted: bool
    ) -> None:
        self.batch, self.draws, self.stages, self.exhausted = batch, draws, 0, exhausted
        self.training_seconds += seconds
        for known in redrawn:  # the random sequence reached a scenario that had been run already
            self.runs[known].drawn = self.distribution

    def _on_requested(self, system: str, runs: list[dict[str, Any]]) -> None:
        requests = [Request(**fields) for fields in runs]
        self.requests[system] += requests
        self.chosen[system] += sum(request.kind == "d" for request in requests)
        self.filled = False

    def _on_screened(self, seconds: float) -> None:
        self.stages += 1
        self.training_seconds += seconds

    def _on_replay_planned(self) -> None:
        self.replay = True

    def _on_judged(self) -> None:
        self.judged = True

    def _on_handed(self, id: str, version: str) -> None:
        self.runs[id].handed, self.runs[id].version = True, version

    def _on_approved(self, id: str) -> None:
        self.runs[id].approved = True

    def _on_started(self, id: str, version: str, shared: bool, files: str) -> None:
        run = self.runs[id]
        run.state, run.version, run.shared, run.files = "running", version, shared, files
        run.attempts += 1

    def _on_released(self, id: str) -> None:
        self.runs[id].state, self.runs[id].approved = "pending", False

    def _on_lost(self, id: str, cause: str) -> None:
        self.runs[id].state, self.runs[id].error = "unknown", cause

    def _on_skipped(self, id: str) -> None:
        self.runs[id].state = "skipped"

    def _on_edited(self, id: str, scenario: Scenario) -> None:
        run = self.runs[id]
        run.planned = run.planned or (run.scenario, run.row)
        run.scenario, run.row, run.drawn = scenario, None, None

    def _on_finished(
        self,
        id: str,
        score: float | None = None,
        error: str = "",
        seconds: float | None = None,
        metrics: dict[str, float] | None = None,
    ) -> None:
        run = self.runs[id]
        run.state = "error" if score is None else "done"
        run.score, run.error, run.seconds, run.metrics = score, error, seconds, metrics or {}
        run.finished_at = self.updated_at
        self.results.append(run)
        self.timeline.append((self.updated_at, run))
        self._call_off_retry(run)

    def _call_off_retry(self, run: Run) -> None:
        """Its result has turned up after all."""
        last = self.last_try(run)
        if run.state == "done" and last.state == "pending" and not last.handed:
            last.state = "skipped"

    def _on_amended(self, id: str, score: float | None, reason: str) -> None:
        run = self.runs[id]
        run.amendments.append(Amendment(self.updated_at, self._by, reason, run.state, run.score))
        self.timeline.append((self.updated_at, run if score is not None and not run.finished_at else None))
        if score is not None and not run.finished_at:
            run.finished_at = self.updated_at
            self.results.append(run)
        run.state, run.score, run.error = "void" if score is None else "done", score, ""
        self._call_off_retry(run)

    def _on_driver_started(self, token: str, host: str) -> None:
        self.driver, self.stop_reason, self.driven = token, "", True

    def _on_stop_requested(self, token: str) -> None:
        """It may come before `driver_started`, while the driver still starts its cluster."""
        self._told_to_stop.add(token)

    def _on_driver_stopped(self, reason: str, filled: bool) -> None:
        self.driver, self.stop_reason, self.filled = None, reason, filled
