"""One build's scores for one requirement, by scenario, and what its repeats show of the target's noise."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orchestrator.campaign.requirements import Requirement
from orchestrator.model.luck import LUCK, beyond_luck, gains_against, wins_lacking
from orchestrator.scenarios.domain import Bools, Domain, Ints, encode_stored
from orchestrator.store.events import EarlierResult
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot

Result = Run | EarlierResult

# The least chance that noise is taken to have in a run. It takes 35 repeats to rule out, and rarer noise far more.
RAREST_NOISE = 1 / 7
MOST_REPEATS = wins_lacking([], RAREST_NOISE)


def places_by_scenario(identities: np.ndarray) -> dict[int, Ints]:
    groups: dict[int, list[int]] = {}
    for place, identity in enumerate(identities.tolist()):
        groups.setdefault(identity, []).append(place)
    return {identity: np.array(places) for identity, places in groups.items()}


class Scores:
    """`runs` are those that the requirement can judge, in the order that they were made. Indices are places there."""

    def __init__(
        self, domain: Domain, requirement: Requirement, runs: Sequence[Result], luck: float = LUCK
    ) -> None:
        """`luck` is for the verdicts that rest on them."""
        self.domain, self.requirement, self.luck = domain, requirement, luck
        self.runs = [run for run in runs if requirement.value(run.outcome) is not None]
        self.points = encode_stored(domain, [run.stored for run in self.runs])
        self.values = np.array([requirement.value(run.outcome) for run in self.runs], dtype=np.float64)
        self.failed: Bools = requirement.fails(self.values)
        self.by_scenario = places_by_scenario(self.points.identities())

    @cached_property
    def repeated(self) -> list[Ints]:
        """The runs of each scenario that has several."""
        return [places for places in self.by_scenario.values() if len(places) > 1]

    @cached_property
    def graded_repeats(self) -> int:
        """The repeats whose score no other scenario gave. Verdicts, counts and plateaus agree by chance."""
        owners = Counter(
            value for places in self.by_scenario.values() for value in set(self.values[places].tolist())
        )
        return sum(
            owners[value] == 1 and not value.is_integer() and bool(np.isfinite(value))
            for places in self.repeated
            for value in self.values[places[1:]].tolist()
        )

    @cached_property
    def varies(self) -> bool:
        return any((self.values[places] != self.values[places[0]]).any() for places in self.repeated)

    @cached_property
    def repeats_itself(self) -> bool:
        """Whether the target has shown that a scenario gives the same score each time."""
        return not self.varies and beyond_luck(
            gains_against(RAREST_NOISE, np.ones(self.graded_repeats, bool))
        )


def is_exact(snapshot: Snapshot) -> bool:
    """Whether one run of a scenario can stand for all: the target is a table, or its own repeats have shown it."""
    if snapshot.campaign.target.kind.precomputed:
        return True
    runs = snapshot.state.counted
    scores = [
        Scores(snapshot.domain, requirement, runs) for requirement in snapshot.state.requirements.values()
    ]
    return any(each.repeats_itself for each in scores) and not any(each.varies for each in scores)
