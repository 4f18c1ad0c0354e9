"""The scenarios at which the new build gives no result: it raises, hangs, or gives NaN or no value."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orchestrator.campaign.requirements import Requirements
from orchestrator.model.gp import squared_distances
from orchestrator.model.luck import beyond_luck, gains_against, wins_lacking
from orchestrator.scenarios.domain import Bools, Domain, Floats, Ints, encode_stored
from orchestrator.store.scores import Result, places_by_scenario


class Answers:
    """Whether each of one build's finished runs gave a result. Indices are places in `runs`."""

    def __init__(self, domain: Domain, requirements: Requirements, runs: Sequence[Result]) -> None:
        self.runs = runs
        self.points = encode_stored(domain, [run.stored for run in runs])
        values = requirements.values_of([run.outcome for run in runs])
        self.answered: Bools = np.asarray(~np.isnan(values).any(axis=1))
        self.by_scenario = places_by_scenario(self.points.identities())

    def has_result(self, scenario: int) -> bool:
        return scenario in self.by_scenario and bool(self.answered[self.by_scenario[scenario]].any())


class Crashes:
    def __init__(
        self,
        domain: Domain,
        requirements: Requirements,
        old: Sequence[Result],
        new: Sequence[Result],
        luck: float,
    ) -> None:
        self._luck = luck
        # A requirement that one build never has a value for is untested, and no crash.
        judged = Requirements(
            {
                name: requirement
                for name, requirement in requirements.items()
                if all(any(requirement.value(run.outcome) is not None for run in runs) for runs in (old, new))
            }
            or requirements
        )
        self.old, self.new = Answers(domain, judged, old), Answers(domain, judged, new)
        self._expected = [
            scenario
            for scenario in self.new.by_scenario
            if (
                self.old.has_result(scenario)
                if scenario in self.old.by_scenario
                else self._answered_nearby(scenario)
            )
        ]
        self.erred = [s for s in self._expected if not self.new.answered[self.new.by_scenario[s]].all()]
        """The scenarios at which a run gave no result, though the old build gave one there or at its nearest run."""
        lasting = [scenario for scenario in self.erred if not self.new.has_result(scenario)]
        self.paired = [scenario for scenario in lasting if scenario in self.old.by_scenario]
        """Those at which no other try gave one either, and which the old build ran."""
        self.unpaired = [scenario for scenario in lasting if scenario not in self.old.by_scenario]

    def _to_old(self, scenarios: Sequence[int]) -> Floats:
        """Squared distances (scenarios, old runs)."""
        places = [int(self.new.by_scenario[scenario][0]) for scenario in scenarios]
        return squared_distances(self.new.points.x[places], self.old.points.x)

    def _answered_nearby(self, scenario: int) -> bool:
        return bool(len(self.old.runs) and self.old.answered[self._to_old([scenario]).argmin()])

    @property
    def _result_chance(self) -> float:
        """That a run on the old build gives a result, by Laplace's rule of succession."""
        return float((self.old.answered.sum() + 1) / (len(self.old.runs) + 2))

    @cached_property
    def _gains(self) -> Floats:
        """A bet against a result at each such run. Where the old build never ran, a repeat says nothing new of it."""
        runs = (self.new.by_scenario[s][: None if s in self.old.by_scenario else 1] for s in self._expected)
        return gains_against(self._result_chance, ~self.new.answered[np.concatenate([[], *runs]).astype(int)])

    @property
    def confirmed(self) -> bool:
        return beyond_luck(self._gains, self._luck)

    @property
    def lacking(self) -> int:
        """The further errors at `paired` scenarios that would confirm them."""
        return wins_lacking(self._gains, self._result_chance, self._luck)

    @property
    def leave_a_gap(self) -> bool:
        """Whether the new build is untested where the old one is known to work."""
        return bool(self.paired or (self.unpaired and self.old.answered.all()))

    def witnesses(self) -> Ints:
        """Runs of the old build with a result, the nearest to the `unpaired` scenarios first."""
        order = np.argsort(self._to_old(self.unpaired).min(axis=0), kind="stable")
        return np.asarray(order[self.old.answered[order]])
