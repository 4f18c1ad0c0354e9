"""When the driver plans. A target that the driver runs goes in rounds; for a manual one, it only prepares."""

import math
from abc import ABC, abstractmethod

from orchestrator.folder.folder import Folder
from orchestrator.ledger.run import Run
from orchestrator.ledger.shrink import Shrink
from orchestrator.planning.planner import Planner
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.planning.shrinker import add_shrink_round
from orchestrator.strategies.base import Strategy

FIRST_SHARE = (
    0.5  # of a proxy's fill that the first round waits for; the round at the midpoint reads all of it
)


class Scheduler(ABC):
    planner: Planner
    target_places = 1
    """How many runs the target's workers can have under way."""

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
        return False

    @property
    def runs_to_come(self) -> int:
        """Those that it would plan at once, for workers that are free."""
        return 0

    @property
    def proxy_plans(self) -> list[ProxyPlan]:
        """Of the proxies that the driver runs."""
        return self.planner.plans

    def target_runs(self) -> list[Run]:
        """The pending runs that are this driver's to make."""
        return self.planner.folder.state.affordable

    def target_finished(self) -> bool:
        return self.planner.folder.state.target_finished

    @property
    def _proxies_ready(self) -> bool:
        return all(plan.ready for plan in self.planner.plans)

    @property
    def _rounds_left(self) -> int:
        campaign, state = self.planner.folder.campaign, self.planner.folder.state
        return math.ceil(math.ceil(state.unplanned / campaign.target.replicates) / campaign.search.batch)

    @property
    def _screened(self) -> bool:
        return self.planner.folder.state.stages >= self.planner.strategy.screening_stages


class RoundScheduler(Scheduler):
    """Once the last batch is over and the proxies have caught up: screens, and then proposes the next batch."""

    def __init__(self, folder: Folder, strategy: Strategy | None) -> None:
        self.planner = Planner(folder, strategy, first_share=FIRST_SHARE)

    def step(self) -> bool:
        campaign = self.planner.folder.campaign
        with self.planner.folder.ledger.reading() as state:
            initial = state.initial_left
            if self.closed or not state.idle or not (initial or self._proxies_ready):
                return False
            screened, rounds_left = self._screened, self._rounds_left
        if initial or screened:
            self.planner.add_round(initial or campaign.search.batch)
        else:
            self.planner.add_screening(rounds_left)
        return True

    @property
    def closed(self) -> bool:
        return not self.planner.folder.state.unplanned

    @property
    def awaits_approval(self) -> bool:
        state = self.planner.folder.state
        return any(map(state.held, state.affordable))


class ProxyOnlyScheduler(Scheduler):
    """Does the proxies' work for the next batch, which `ask` proposes later. The later batches keep their share."""

    def __init__(self, folder: Folder, strategy: Strategy | None) -> None:
        self.planner = Planner(folder, strategy)
        self._paired = False

    def step(self) -> bool:
        if not self._paired:
            self.planner.pair_ahead()
            self._paired = True
            return True
        with self.planner.folder.ledger.reading():
            if self.closed or not self._proxies_ready:
                return False
            rounds_left = self._rounds_left
        self.planner.add_screening(rounds_left)
        return True

    @property
    def closed(self) -> bool:
        state = self.planner.folder.state
        # Screening picks by the model, which has nothing to go on before the target's first result.
        too_early = state.initial_left or not (state.counted or state.earlier)
        return self._paired and bool(not state.unplanned or too_early or self._screened)

    @property
    def last_request_made(self) -> bool:
        return self._paired and not self.planner.folder.state.unplanned


class ShrinkScheduler(Scheduler):
    """Makes the current shrink's runs and no others, in rounds of one for each of its failures."""

    def __init__(self, folder: Folder) -> None:
        self.planner, self._folder = Planner(folder), folder

    @property
    def _shrink(self) -> Shrink:
        assert self._folder.state.shrink
        return self._folder.state.shrink

    def step(self) -> bool:
        with self._folder.ledger.reading() as state:
            if self.closed or state.running or not all(run.handed for run in self.target_runs()):
                return False
        add_shrink_round(self._folder)
        return True

    @property
    def closed(self) -> bool:
        return not self._shrink.due

    @property
    def awaits_approval(self) -> bool:
        return any(map(self._folder.state.held, self.target_runs()))

    @property
    def proxy_plans(self) -> list[ProxyPlan]:
        return []

    def target_runs(self) -> list[Run]:
        return self._shrink.affordable

    def target_finished(self) -> bool:
        return self._shrink.finished
