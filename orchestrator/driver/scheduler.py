"""When the driver plans: in rounds, or as the target's workers come free."""

import math
import time
from abc import ABC, abstractmethod
from collections import deque

from orchestrator.campaign.model import Campaign
from orchestrator.formatting import counted
from orchestrator.planning.planner import Planner
from orchestrator.shrink.planning import add_shrink_round
from orchestrator.store.events import Purpose
from orchestrator.store.folder import Folder
from orchestrator.store.run import Run, Shrink
from orchestrator.strategies.base import Strategy


class Scheduler(ABC):
    first_share = 1.0

    def __init__(self, folder: Folder, strategy: Strategy | None = None) -> None:
        self.folder, self.planner = folder, Planner(folder, strategy, first_share=self.first_share)
        self.proxy_plans = self.planner.plans  # of the proxies that the driver runs
        self.target_places = 1  # how many runs the target's workers can have under way

    @abstractmethod
    def step(self) -> bool:
        """Does the next piece of planning. False if there is none, or it has to wait for results."""

    @property
    @abstractmethod
    def closed(self) -> bool:
        """Whether nothing more is to be planned, as things stand."""

    @property
    def last_request_made(self) -> bool:
        """Whether no proxy will be asked for a scenario again, so that its fill may take the rest of its budget."""
        return self.closed

    @property
    def awaits_approval(self) -> bool:
        return any(map(self.folder.state.held, self.target_runs()))

    @property
    def runs_to_come(self) -> int:
        """Those that it would plan at once, for workers that are free."""
        return 0

    def target_runs(self) -> list[Run]:
        """The pending runs that are this driver's to make."""
        return self.folder.state.affordable

    def target_finished(self) -> bool:
        return self.folder.state.target_finished

    @property
    def _proxies_ready(self) -> bool:
        return all(plan.ready for plan in self.planner.plans)

    @property
    def _rounds_left(self) -> int:
        campaign, state = self.folder.campaign, self.folder.state
        return math.ceil(math.ceil(state.unplanned / campaign.target.replicates) / campaign.search.batch)

    @property
    def _screened(self) -> bool:
        return self.folder.state.stages >= self.planner.strategy.screening_stages


class RoundScheduler(Scheduler):
    """Once the last batch is over and the proxies have caught up: screens, and then proposes the next batch."""

    first_share = (
        0.5  # of a proxy's fill that the first round waits for; the round at the midpoint reads it all
    )

    def step(self) -> bool:
        campaign = self.folder.campaign
        with self.folder.reading() as state:
            initial = state.initial_left if state.unplanned else 0
            if not state.idle or not (initial or self._proxies_ready):
                return False
            screened, rounds_left, unplanned = self._screened, self._rounds_left, state.unplanned
        if not initial and self.planner.calibrate():
            return True
        if not unplanned:
            return False
        if initial or screened:
            return self.planner.add_round(initial or campaign.search.batch)
        self.planner.add_screening(rounds_left)
        return True

    @property
    def closed(self) -> bool:
        return not (self.folder.state.unplanned or self.planner.calibration_due)

    @property
    def last_request_made(self) -> bool:
        return not self.folder.state.unplanned


class ProxyOnlyScheduler(Scheduler):
    """Does the proxies' work for the next batch, which `ask` proposes later. The later batches keep their share."""

    awaits_approval = False
    _paired = False

    def step(self) -> bool:
        if not self._paired:
            self.planner.pair_ahead()
            self._paired = True
            return True
        if self.planner.calibrate():
            return True
        with self.folder.reading():
            if self.closed or not self._proxies_ready:
                return False
            rounds_left = self._rounds_left
        self.planner.add_screening(rounds_left)
        return True

    @property
    def closed(self) -> bool:
        state = self.folder.state
        # Screening picks by the model, which has nothing to go on before the target's first result.
        too_early = state.initial_left or not (state.counted or state.earlier)
        planned = not state.unplanned or too_early or self._screened
        return self._paired and bool(planned) and not self.planner.calibration_due

    @property
    def last_request_made(self) -> bool:
        return self._paired and not self.folder.state.unplanned


class ShrinkScheduler(Scheduler):
    """Makes the current shrink's runs and no others, in rounds of one for each of its failures."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self.proxy_plans = []

    @property
    def _shrink(self) -> Shrink:
        assert self.folder.state.shrink
        return self.folder.state.shrink

    def step(self) -> bool:
        with self.folder.reading() as state:
            if self.closed or state.running or not all(run.handed for run in self.target_runs()):
                return False
        add_shrink_round(self.folder)
        return True

    @property
    def closed(self) -> bool:
        return not self._shrink.due

    def target_runs(self) -> list[Run]:
        return self._shrink.affordable

    def target_finished(self) -> bool:
        return self._shrink.finished


# `search.asynchronous`: the target's runs are chosen as its workers come free, and no run waits for another.


NEGLIGIBLE = 0.02  # the share of its time that a worker may wait for the planner, for a better informed run
REMEMBERED = 6  # steps of planning, the slowest of which is reckoned with


class AsynchronousScheduler(RoundScheduler):
    """Keeps a run ready for each free worker, and for those that will come free while it plans.

    The strategy is told of the runs that are pending. Screening happens between plans, and nothing waits for it.
    """

    def __init__(self, folder: Folder, strategy: Strategy | None) -> None:
        super().__init__(folder, strategy)

        self._step_seconds = deque([0.0], maxlen=REMEMBERED)
        self._searching = bool(folder.state.searched)
        self._stage = 0
        self._screened_at = -math.inf  # how many scenarios had been searched at the last screening
        self._between_screenings = folder.campaign.search.batch
        self._began = time.monotonic()

    def step(self) -> bool:
        campaign = self.folder.campaign
        with self.folder.reading() as state:
            # Target runs are precious, so the first choice waits for the proxies, as a first round does.
            calibrated = not campaign.calibrated or (state.idle and not self.planner.calibration_due)
            self._searching = self._searching or (self._proxies_ready and calibrated)
            initial, wanted = state.initial_left, self._runs_wanted()
            plans = state.unplanned and (initial or self._searching)
            screening_due = self._screening_due()
        if not (plans and (initial or wanted)) and self.planner.calibrate():
            return True
        if not plans:
            return False
        if initial:
            return self.planner.add_batch_now(initial)
        began = time.monotonic()
        if wanted:
            size = math.ceil(wanted / campaign.target.replicates)
            self._between_screenings = max(campaign.search.batch, size)
            if not self.planner.add_batch_now(size):
                return False
        elif screening_due:
            self._screen()
        else:
            return False
        self._step_seconds.append(time.monotonic() - began)
        return True

    def _runs_wanted(self) -> int:
        """None while the queue would outlast a screening and a plan. Otherwise enough for a further step."""
        state = self.folder.state
        free = max(0, self.target_places - len(state.running))
        spare = sum(not run.handed for run in state.affordable) - free
        run_seconds = state.seconds / state.used if state.used else time.monotonic() - self._began
        share = min(1.0, max(self._step_seconds) / max(run_seconds, 1e-6))
        per_step = self.target_places * share if share > NEGLIGIBLE else 0.0
        return 0 if spare >= math.ceil(2 * per_step) else math.ceil(3 * per_step) - spare

    def _screening_due(self) -> bool:
        plans, searched = self.planner.plans, self.folder.state.searched
        return bool(
            plans
            and self.planner.strategy.screening_stages
            and (self._stage or searched >= self._screened_at + self._between_screenings)
            and not any(
                r.purpose == Purpose.SCREENING for plan in plans if not plan.spent for r in plan.unanswered
            )
        )

    def _screen(self) -> None:
        state = self.folder.state
        if not self._stage:
            self._screened_at = state.searched
        with self.folder.reading():
            scenarios_left = state.unplanned / state.campaign.target.replicates
        self.planner.add_screening(math.ceil(scenarios_left / self._between_screenings), self._stage)
        self._stage = (self._stage + 1) % self.planner.strategy.screening_stages

    @property
    def runs_to_come(self) -> int:
        return self.folder.state.unplanned if self._searching else 0


def idle_workers_notice(campaign: Campaign) -> str:
    """Why some of the target's workers will idle, if they will."""
    target, search = campaign.target, campaign.search
    searches = campaign.initial < campaign.scenario_budget
    if search.asynchronous or not target.kind.hosted or target.workers == 1 or not searches:
        return ""
    calls = math.ceil(
        search.batch * (len(campaign.candidates) or target.replicates) / (target.vectorized or 1)
    )
    cure = "Set search.asynchronous = true to keep them busy; a seed then no longer reproduces the campaign."
    if target.workers == "auto":
        return f"Workers will idle: a batch has work for {calls} of the target's, and waits for its slowest run. {cure}"
    if calls < target.workers:
        return (
            f"Workers will idle: the target has {target.workers}, and a batch of "
            f"{counted(search.batch, 'scenario')} has work for only {calls}. {cure}"
        )
    return (
        f"The target's {target.workers} workers will idle whenever a batch waits for its slowest run. {cure}"
    )
