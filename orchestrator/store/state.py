"""What the ledger's events add up to. Applying an event takes the same time however many runs there are."""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from orchestrator.campaign.build import Build
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.requirements import Requirements
from orchestrator.store import events
from orchestrator.store.events import Event, Numbering, ProxyPeriod, ProxyRequest, Purpose
from orchestrator.store.run import OPEN, SPENDING, STATES_BEFORE, UNFINISHED, Amendment, Run, Shrink

MADE_BEFORE = (
    "it may have been run: a receipt from before the ledger was restored has its id, and names no scenario"
)


class Inconsistent(ValueError):
    """An event that is valid in itself doesn't fit the events before it."""


class State:
    # These are there from the first record on.
    campaign: Campaign
    configuration: events.Configured
    requirements: Requirements

    def __init__(self) -> None:
        self.uid = ""
        self.format = self.settings_format = events.FORMAT  # of the last record, and of the last settings
        self.first_metric = ""  # what the records and receipts of format 1 call `score`
        self.created_at = self.updated_at = ""
        self.records = 0
        self.changes: list[tuple[str, str]] = []  # of the settings: when, and what
        self.builds: dict[tuple[str, str], Build] = {}  # by system and version
        self.confirms = False  # `target.confirm`, which a manual target in between doesn't turn off
        self.runs: dict[str, Run] = {}
        self.results: list[str] = []  # the ids of runs, in the order that their outcomes came
        self.timeline: list[tuple[str, str | None]] = []  # when each came; None for a correction or a change
        self.receipts: dict[str, str] = {}  # the id of the run that each belongs to
        self.set_aside: list[str] = []  # receipts that belong to none
        self.made_before: set[str] = set()  # the ids in those that name no scenario
        self.last_number = 0  # in any run's id
        self.batch = -1
        self.distribution = 0  # counts the changes of bounds and constraints
        self.draws = 0  # how far its random sequence has been used
        self.times_drawn: Counter[str] = Counter()  # how often it gave each run's scenario, for this version
        self.drawn_plainly: set[str] = set()  # the runs that it gave first
        self.sampled: list[events.Sampled] = []  # what has left the frame that audit runs are drawn from
        self.frame_number = 0  # a new distribution or version starts a new frame
        self.scenes: list[events.SceneDrawn] = []  # of a comparison, in this frame
        self.envelopes: list[
            tuple[events.EnvelopeFrozen, tuple[str, ...]]
        ] = []  # likewise, each with its runs
        self.decided = ""  # the answer, once no more target runs are needed
        self.periods: dict[str, ProxyPeriod] = {}
        self.requests: dict[str, tuple[ProxyRequest, ...]] = {}  # by proxy, in its current period
        self.chosen: Counter[str] = Counter()  # by proxy, the highest number of a chosen run
        self.reruns: dict[str, tuple[events.RerunsPlanned, ...]] = {}  # by proxy, in its current period
        self.reruns_planned: Counter[str] = Counter()  # the runs in those
        self.last_rerun: Counter[str] = Counter()  # by proxy, the highest number of one
        self.posteriors: dict[str, tuple[events.Calibrated, ...]] = {}  # by proxy, the latest last
        self.fitted_at: dict[str, tuple[str, ...]] = {}  # the times of those
        self.stages = 0  # of screening, done for the next batch
        self.training_seconds = 0.0
        self.exhausted = False
        self.replay = False  # its runs are given, and none is proposed
        self.judged = False  # the replay has given its verdicts
        self.shrinks: dict[int, Shrink] = {}  # by number; the current one is the last
        self.earlier: dict[str, events.EarlierCopied] = {}  # other builds' results, by their folder
        self.filled = False  # the proxies' budgets are spent
        self.driver: str | None = None
        self.driven = False  # ever
        self.stop_reason = ""
        self._told_to_stop: set[str | None] = set()
        self.used = 0  # runs of the budget. This and the next five leave out the runs of shrinks.
        self.imported = 0  # results of the version under test
        self.searched = 0  # scenarios proposed after the initial ones
        self.turn = 0  # rises with each scenario that the strategy picks, and not with audits or replays
        self._begun = 0  # scenarios of the version under test that count towards the initial ones
        self._microseconds = 0  # whole numbers, so that taking a run away again leaves no rounding
        self._order: dict[str, int] = {}
        self._unsettled: set[str] = set()  # the runs that are pending, running or unknown

    def copy(self) -> "State":
        """A state that later events leave as it is. Runs never change, so they are shared."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | dict | set):
                setattr(other, name, copy.copy(value))
        return other

    def with_only(self, results: Sequence[Run]) -> "State":
        """A copy that has these finished runs in place of its own. They may come from several folders."""
        other = self.copy()
        other.runs, other._unsettled = {str(place): run for place, run in enumerate(results)}, set()
        return other

    # The budget

    @property
    def seconds(self) -> float:
        return self._microseconds / 1e6

    @property
    def initial_left(self) -> int:
        """How many random scenarios are still due before the search starts. Imported ones stand in."""
        return max(0, self.campaign.initial - self._begun)

    @property
    def room(self) -> int:
        """How many more target runs the budget lets start."""
        target = self.campaign.target
        if self.decided or (target.seconds and self.seconds >= target.seconds):
            return 0
        return max(0, target.runs - self.used - sum(run.shrink is None for run in self.running))

    @property
    def has_room_for_a_retry(self) -> bool:
        """Whether the budget covers one more run beyond those that are pending."""
        return self.room > len(self._within_budget)

    @property
    def affordable(self) -> list[Run]:
        """The pending runs that the budget or a shrink covers; first those that a person may be running."""
        runs = [run for shrink in self.shrinks.values() for run in shrink.affordable] + self._within_budget
        return sorted(runs, key=lambda run: not run.handed)

    @property
    def _within_budget(self) -> list[Run]:
        pending = (run for run in self._in_state("pending") if run.shrink is None)
        return sorted(pending, key=lambda run: not run.handed)[: self.room]

    @property
    def shrink(self) -> Shrink | None:
        """The current one. No other has runs proposed."""
        return next(reversed(self.shrinks.values()), None)

    @property
    def unplanned(self) -> int:
        """How many more target runs may be proposed."""
        return 0 if self.exhausted or self.replay else self.room - len(self._within_budget)

    @property
    def target_finished(self) -> bool:
        return not (self.unplanned or self.affordable or self.running)

    # The runs

    def _in_state(self, *states: str) -> list[Run]:
        runs = (self.runs[run_id] for run_id in sorted(self._unsettled, key=self._order.__getitem__))
        return [run for run in runs if run.state in states]

    @property
    def open(self) -> list[Run]:
        return self._in_state(*OPEN)

    @property
    def running(self) -> list[Run]:
        return self._in_state("running")

    @property
    def unknown(self) -> list[Run]:
        return self._in_state("unknown")

    @property
    def idle(self) -> bool:
        """Whether no target run is under way or waits for a driver."""
        return all(run.handed for run in self.affordable) and not self.running

    @property
    def stop_requested(self) -> bool:
        return self.driver in self._told_to_stop

    def counts(self, run: Run) -> bool:
        """Whether it is a result of the version under test."""
        return run.state == "done" and self.campaign.target.counts(run.version)

    @property
    def counted(self) -> list[Run]:
        return list(filter(self.counts, self.runs.values()))

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.counted if self.failed(run)]

    def score(self, run: Run) -> float | None:
        """The first requirement's value."""
        return self.requirements.first.value(run.outcome) if run.state == "done" else None

    def failed(self, run: Run) -> bool | None:
        return self.requirements.failed(run.outcome) if run.state == "done" else None

    def broken(self, run: Run) -> list[str]:
        return self.requirements.broken(run.outcome) if run.state == "done" else []

    def before(self, amendment: Amendment) -> float | str:
        """The score that the amendment replaced, or all the values where there are several; else the state then."""
        values = {r.metric: r.value(amendment.old_outcome) for r in self.requirements.values()}
        known = {name: value for name, value in values.items() if value is not None}
        if amendment.old_state != "done" or not known:
            return amendment.old_state
        text = " ".join(f"{name}={value}" for name, value in known.items())
        return next(iter(known.values())) if len(values) == 1 else text

    @property
    def recorded_metrics(self) -> set[str]:
        return {key for run in self.runs.values() for key in run.outcome.metrics}

    def last_try(self, run: Run) -> Run:
        while run.retried_as:
            run = self.runs[run.retried_as]
        return run

    @property
    def last_at_the_rig(self) -> Run | None:
        """The run whose set-up the rig has now."""
        made = (self.runs[run_id] for run_id in reversed(self.results))
        return next(reversed(self.running), None) or next((run for run in made if not run.imported), None)

    def as_drawn(self, run_id: str) -> Run | None:
        """The last try of a draw, or None if a person ran other values."""
        run = self.last_try(first := self.runs[run_id])
        return None if first.planned or run.planned else run

    def held(self, run: Run) -> bool:
        """Whether it waits for approval."""
        return self.campaign.target.confirm and run.state == "pending" and not run.approved and not run.handed

    def next_id(self, offset: int = 0) -> str:
        return f"t{self.last_number + offset + 1:04d}"

    # The events

    def check(self, record: Sequence[Event]) -> None:
        """Raises `Inconsistent` unless `apply` can take these events. It changes nothing."""
        if not self.uid and [type(event) for event in record[:2]] != [events.Created, events.Configured]:
            raise Inconsistent("a ledger begins with its creation and its settings")
        campaign, new = getattr(self, "campaign", None), set[str]()

        def is_known(run_id: str | None) -> bool:
            return run_id in self.runs or run_id in new

        for event in record:
            named: Sequence[str | None] = ()
            scenarios: Sequence[
                events.Proposed | events.Edited | events.EarlierResult | ProxyRequest | events.Rerun
            ] = ()
            match event:
                case events.Configured():
                    campaign = event.campaign
                    if not event.periods.keys() >= campaign.proxy_systems.keys():
                        raise Inconsistent("a proxy has no period")
                    if bool(event.layout) != bool(campaign.pool):
                        raise Inconsistent("a pool, and only a pool, has a layout")
                case events.Proposed():
                    if is_known(event.id):
                        raise Inconsistent(f"{event.id} is proposed twice")
                    if event.purpose == Purpose.RETRY and not is_known(event.parent):
                        raise Inconsistent(f"{event.id} retries no run")
                    new.add(event.id)
                    scenarios = [event]
                case events.Edited():
                    named, scenarios = [event.id], [event]
                case events.Amended(scenario=scenario) if scenario:
                    named, scenarios = [event.id], [events.Edited(id=event.id, scenario=scenario)]
                case events.RunEvent() | events.Sampled(id=str()):
                    named = [event.id]
                case events.Planned():
                    named = event.redrawn
                case events.SceneDrawn():
                    named, count = list(event.ids.values()), len(campaign.candidates) if campaign else 0
                    sizes = set(map(len, [event.guess, *event.others]))
                    fits = sizes == {count} and event.others if event.guess else not event.others
                    if not (fits and campaign and event.ids.keys() <= set(campaign.candidates)):
                        raise Inconsistent("a scene doesn't fit the candidates")
                case events.ShrinkPlanned():
                    named = [goal.id for goal in event.goals]
                case events.ShrinkExhausted() if event.number not in self.shrinks:
                    raise Inconsistent(f"there is no shrink {event.number}")
                case events.Requested():
                    scenarios = event.runs
                case events.RerunsPlanned():
                    if {len(values) for values in event.held_out.values()} != {len(event.reruns)}:
                        raise Inconsistent("each rerun has one held-out setting")
                    scenarios = event.reruns
                case events.EarlierCopied():
                    scenarios = event.results
            for run_id in named:
                if not is_known(run_id):
                    raise Inconsistent(f"there is no run {run_id}")
            for run in scenarios:
                assert campaign
                if problem := campaign.scenario_problem(run.scenario, getattr(run, "row", None)):
                    raise Inconsistent(problem)

    def check_transitions(self, record: Sequence[Event]) -> None:
        """Raises `Inconsistent` if a run may not take one of these events, which have passed `check`.

        It is for events that are about to be recorded. What is on record has happened, and is read as it is.
        """
        changed: dict[str, Run] = {}
        for event in record:
            if isinstance(event, events.Proposed):
                changed[event.id] = self._new_run(event, event.purpose)
            elif isinstance(event, events.RunEvent):
                run = changed.get(event.id) or self.runs[event.id]
                # A receipt that the ledger lacks shows an attempt that was made, whatever the run's state.
                receipt = event.receipt if isinstance(event, events.Started) else ""
                adopted = receipt and receipt not in self.receipts
                if run.state not in (UNFINISHED if adopted else STATES_BEFORE[type(event)]):
                    raise Inconsistent(f"{run.id} is {run.state}, and can't be {event.name}")
                changed[run.id] = run.after(event, self.updated_at, "")

    def apply(self, record: Sequence[Event], at: str, by: str) -> None:
        """`at` is the record's time, and `by` its user."""
        self.updated_at = at
        self.records += 1
        for event in record:
            match event:
                case events.RunEvent():
                    self._change_run(event, by)
                case events.Proposed():
                    self._add_run(event)
                case events.Planned():
                    self._end_batch(event)
                case events.Sampled():
                    self.sampled.append(event)
                case events.SceneDrawn():
                    self.scenes.append(event)
                case events.EnvelopeFrozen():
                    self.envelopes.append((event, ()))
                case events.Decided():
                    self.decided = event.answer
                case events.Requested():
                    self._add_requests(event)
                case events.RerunsPlanned():
                    self.reruns[event.system] = (*self.reruns.get(event.system, ()), event)
                    self.reruns_planned[event.system] += event.end - event.after
                    self.last_rerun[event.system], self.filled = event.end, False
                case events.Calibrated():
                    self.posteriors[event.system] = (*self.posteriors.get(event.system, ()), event)
                    self.fitted_at[event.system] = (*self.fitted_at.get(event.system, ()), at)
                    self.training_seconds += event.seconds
                case events.Screened():
                    self.stages += 1
                    self.training_seconds += event.seconds
                case events.Configured():
                    self._configure(event)
                case events.Created():
                    self.uid, self.created_at, self.format = event.uid, at, event.format
                case events.Migrated():
                    self.format = event.format
                case events.BuildSeen():
                    self.builds[event.system, event.version] = event.build
                case events.EarlierCopied():
                    self.earlier[event.folder] = event
                case events.ReplayPlanned():
                    self.replay = True
                case events.Judged():
                    self.judged = True
                case events.ShrinkPlanned():
                    earlier = self.shrinks.pop(event.number, None)
                    self.shrinks[event.number] = Shrink(event, earlier.runs if earlier else {})
                case events.ShrinkExhausted():
                    shrink = self.shrinks[event.number]
                    self.shrinks[event.number] = replace(shrink, exhausted=shrink.exhausted | {event.id})
                case events.ReceiptsSetAside():
                    self.set_aside += event.receipts
                    self.made_before.update(event.ids)
                case events.DriverStarted():
                    self.driver, self.stop_reason, self.driven = event.token, "", True
                case events.StopRequested():
                    self._told_to_stop.add(event.token)
                case events.DriverStopped():
                    self.driver, self.stop_reason, self.filled = None, event.reason, event.filled

    def _tally(self, run: Run, times: int) -> None:
        if run.shrink is not None:
            return
        self.used += times * run.spends
        self.imported += times * (run.imported and self.counts(run))
        if not run.imported:
            self._microseconds += times * round((run.outcome.seconds or 0) * 1e6)
        if run.original:
            live = run.state in OPEN or (run.state in SPENDING and self.campaign.target.counts(run.version))
            self._begun += times * (live and (not run.imported or run.state == "done"))
            self.searched += times * (run.purpose not in (Purpose.INITIAL, Purpose.IMPORTED))
            self.turn += times * (run.purpose not in (Purpose.AUDIT, Purpose.REPLAY, Purpose.ENVELOPE))

    def _put(self, run: Run) -> None:
        if old := self.runs.get(run.id):
            self._tally(old, -1)
        self._tally(run, 1)
        self.runs[run.id] = run
        if run.shrink is not None:
            # After a restore from a backup, a receipt may name a shrink that the ledger lacks.
            lost = Shrink(events.ShrinkPlanned(number=run.shrink, goals=[], runs=0), {})
            shrink = self.shrinks.get(run.shrink, lost)
            self.shrinks[run.shrink] = replace(shrink, runs={**shrink.runs, run.id: run})
        if run.state in (*OPEN, "unknown"):
            self._unsettled.add(run.id)
        else:
            self._unsettled.discard(run.id)

    def _configure(self, event: events.Configured) -> None:
        new_build = self.runs and not event.campaign.target.counts(self.campaign.target.version)
        if new_build or event.distribution != self.distribution:
            self.sampled, self.drawn_plainly, self.scenes, self.envelopes = [], set(), [], []
            self.frame_number += 1
        if new_build:
            waiting = {run.id for run in self._in_state("pending") if not run.handed}
            self.times_drawn = Counter({run_id: 1 for run_id in self.times_drawn if run_id in waiting})
        self.configuration, self.campaign = event, event.campaign
        self.settings_format = self.format
        self.confirms = self.confirms if self.campaign.target.manual else self.campaign.target.confirm
        self.requirements = self.campaign.all_requirements
        self.first_metric = self.first_metric or self.requirements.first.metric
        self.used = self.imported = self.searched = self.turn = self._begun = self._microseconds = 0
        for run in self.runs.values():
            self._tally(run, 1)
        for run in self._in_state("pending"):
            if not run.handed:
                self._put(replace(run, version=self.campaign.target.version))
        if event.changes:
            self.changes += [(self.updated_at, change) for change in event.changes]
            self.exhausted, self.filled, self.decided = False, False, ""
            self.timeline.append((self.updated_at, None))
        if event.distribution != self.distribution:
            self.distribution, self.draws = event.distribution, 0
            self.times_drawn = Counter()
        for name, period in event.periods.items():
            if period.index != (self.periods[name].index if name in self.periods else 0):
                self.requests[name], self.stages = (), 0
                self.reruns[name], self.reruns_planned[name] = (), 0
            self.periods[name] = period

    def _add_run(self, event: events.Proposed) -> None:
        origin: Purpose = Purpose.SEARCH if event.purpose == Purpose.REPLAY else event.purpose
        if event.purpose == Purpose.RETRY and event.parent:
            parent = self.runs[event.parent]
            origin = parent.origin
            self._put(replace(parent, retried_as=event.id))
            self.decided = self.decided if event.shrink is not None else ""
        if event.purpose == Purpose.ENVELOPE and self.envelopes:
            frozen, ids = self.envelopes[-1]
            self.envelopes[-1] = frozen, (*ids, event.id)
        self._order[event.id] = len(self.runs)
        self.last_number = max(self.last_number, int(event.id.rpartition("t")[2]))
        self._put(self._new_run(event, origin))
        if event.drawn == self.distribution:
            self.times_drawn[event.id] = 1
            self.drawn_plainly.add(event.id)

    def _new_run(self, event: events.Proposed, origin: Purpose) -> Run:
        run = Run(**dict(event), origin=origin)
        if run.id in self.made_before:  # the seed gives the same scenarios again
            return run.after(events.Lost(id=run.id, cause=MADE_BEFORE), self.updated_at, "")
        return run

    def _change_run(self, event: events.RunEvent, by: str) -> None:
        old = self.runs[event.id]
        self._put(run := old.after(event, self.updated_at, by))
        if old.planned and not run.planned and run.id in self.drawn_plainly:
            self._put(run := replace(run, drawn=self.distribution))  # it was run as drawn after all
        if isinstance(event, events.Started) and event.receipt:
            self.receipts[event.receipt] = run.id
        if isinstance(event, events.Rescored) and run.state != old.state:
            self.timeline.append((self.updated_at, None))
            self._call_off_retry(run)
        if isinstance(event, events.Finished | events.Amended):
            is_result = isinstance(event, events.Finished) or run.finished_at != old.finished_at
            self.timeline.append((self.updated_at, run.id if is_result else None))
            self.decided = self.decided if run.imported or run.shrink is not None else ""
            if is_result:
                self.results.append(run.id)
            self._call_off_retry(run)

    def _call_off_retry(self, run: Run) -> None:
        """A result that turns up after all makes a pending retry needless."""
        last = self.last_try(run)
        if run.state == "done" and last.state == "pending" and not last.handed:
            self._put(replace(last, state="skipped"))

    def _end_batch(self, event: events.Planned) -> None:
        self.batch, self.draws, self.stages, self.exhausted = event.batch, event.draws, 0, event.exhausted
        self.training_seconds += event.seconds
        for run_id in event.redrawn:
            self.times_drawn[run_id] += 1
            if self.runs[run_id].drawn != self.distribution:
                self._put(replace(self.runs[run_id], drawn=self.distribution))

    def _add_requests(self, event: events.Requested) -> None:
        self.requests[event.system] = (*self.requests.get(event.system, ()), *event.runs)
        numbers = [run.number for run in event.runs if run.numbering == Numbering.CHOSEN]
        self.chosen[event.system] = max([self.chosen[event.system], *numbers])
        self.filled = False
