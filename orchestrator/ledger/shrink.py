"""A shrink: some failures, and the target runs that may be spent on making them milder."""

from collections.abc import Mapping
from dataclasses import dataclass

from orchestrator.ledger.events import ShrinkGoal, ShrinkPlanned
from orchestrator.ledger.run import OPEN, SPENDING, Run


@dataclass(frozen=True)
class Shrink:
    """Its runs are paid from its own allowance, and not from the target's budget."""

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
