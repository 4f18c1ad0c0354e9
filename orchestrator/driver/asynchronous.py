"""`search.asynchronous`: the target's runs are chosen as its workers come free, and no run waits for another."""

import math
import time
from collections import deque
from collections.abc import Callable

from orchestrator.campaign.model import Campaign
from orchestrator.driver.scheduler import RoundScheduler
from orchestrator.folder.folder import Folder
from orchestrator.formatting import counted
from orchestrator.ledger.purpose import Purpose
from orchestrator.strategies.base import Strategy

NEGLIGIBLE = (
    0.02  # the share of its time that a worker may wait for the planner, to get a better informed run
)
REMEMBERED = 6  # steps of planning, the slowest of which is reckoned with


class AsynchronousScheduler(RoundScheduler):
    """Keeps a run ready for each free worker, and for those that will come free while it plans.

    The strategy is told of the runs that are pending. Screening happens between plans, and nothing waits for it.
    """

    def __init__(self, folder: Folder, strategy: Strategy | None) -> None:
        super().__init__(folder, strategy)
        self._folder = folder
        self._step_seconds = deque([0.0], maxlen=REMEMBERED)
        self._searching = bool(folder.state.searched)
        self._stage = 0
        self._screened_at = -math.inf  # how many scenarios had been searched at the last screening
        self._between_screenings = folder.campaign.search.batch
        self._began = time.monotonic()

    def step(self) -> bool:
        campaign = self._folder.campaign
        with self._folder.ledger.reading() as state:
            if self.closed:
                return False
            # Target runs are precious, so the first choice waits for the proxies, as a first round does.
            self._searching = self._searching or self._proxies_ready
            initial, wanted = state.initial_left, self._runs_wanted()
            if not (initial or self._searching):
                return False
            screening_due = self._screening_due()
        if initial:
            self.planner.add_batch_now(initial)
        elif wanted:
            size = math.ceil(wanted / campaign.target.replicates)
            self._between_screenings = max(campaign.search.batch, size)
            self._timed(lambda: self.planner.add_batch_now(size))
        elif screening_due:
            self._timed(self._screen)
        return bool(initial or wanted or screening_due)

    def _timed(self, step: Callable[[], None]) -> None:
        began = time.monotonic()
        step()
        self._step_seconds.append(time.monotonic() - began)

    def _runs_wanted(self) -> int:
        """None while the queue would outlast a screening and a plan. Otherwise enough for a further step."""
        state = self._folder.state
        free = max(0, self.target_places - len(state.running))
        spare = sum(not run.handed for run in state.affordable) - free
        run_seconds = state.seconds / state.used if state.used else time.monotonic() - self._began
        share = min(1.0, max(self._step_seconds) / max(run_seconds, 1e-6))
        per_step = self.target_places * share if share > NEGLIGIBLE else 0.0
        return 0 if spare >= math.ceil(2 * per_step) else math.ceil(3 * per_step) - spare

    def _screening_due(self) -> bool:
        plans, searched = self.planner.plans, self._folder.state.searched
        return bool(
            plans
            and self.planner.strategy.screening_stages
            and (self._stage or searched >= self._screened_at + self._between_screenings)
            and not any(
                r.purpose == Purpose.SCREENING for plan in plans if not plan.spent for r in plan.unanswered
            )
        )

    def _screen(self) -> None:
        state = self._folder.state
        if not self._stage:
            self._screened_at = state.searched
        with self._folder.ledger.reading():
            scenarios_left = state.unplanned / state.campaign.target.replicates
        self.planner.add_screening(math.ceil(scenarios_left / self._between_screenings), self._stage)
        self._stage = (self._stage + 1) % self.planner.strategy.screening_stages

    @property
    def runs_to_come(self) -> int:
        return self._folder.state.unplanned if self._searching else 0


def idle_workers_notice(campaign: Campaign) -> str:
    """Why some of the target's workers will idle, if they will."""
    target, search = campaign.target, campaign.search
    if (
        search.asynchronous
        or not target.kind.hosted
        or target.workers == 1
        or campaign.initial >= campaign.scenario_budget
    ):
        return ""
    calls = math.ceil(search.batch * target.replicates / (target.vectorized or 1))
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
