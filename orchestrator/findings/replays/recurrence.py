"""Whether a build's failures always recur, and how many passes rule out luck where they don't."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from orchestrator.findings.findings import Findings

LUCK = 0.05  # the greatest chance that a failure which is not fixed may have of passing every run
_POOLED_WORTH = 4  # what all scenarios' repeats count for, in repeats of one scenario
_ENOUGH_REPEATS = 3  # that all failed again, to overrule the model
_LEAST_RUNS, _NOISY = 15, 0.4  # from which the model's noise is believed, and its share that is too much


@dataclass(frozen=True)
class Repeats:
    """One scenario's runs on one build."""

    failures: int
    runs: int


@dataclass(frozen=True)
class Flakiness:
    recurrence: float  # the chance that a failure fails again on the same build
    evidence: str

    def passes_needed(self, own: Repeats) -> int:
        """The failure that a scenario was picked for says nothing of its chance, so only its other runs count."""
        chance = (own.failures - 1 + _POOLED_WORTH * self.recurrence) / (own.runs - 1 + _POOLED_WORTH)
        return math.ceil(math.log(LUCK) / math.log1p(-chance))


def flakiness(repeats: Sequence[Repeats], found: Findings | None) -> Flakiness | None:
    """None unless the records show that a failure doesn't always recur.

    Repeated runs show it best. Without them, passes and failures that lie mixed show it, as noise in the failure model.
    """
    failing = [each for each in repeats if each.failures]
    again, tries = sum(each.failures - 1 for each in failing), sum(each.runs - 1 for each in failing)
    if again < tries:
        return Flakiness((again + 0.5) / (tries + 1), f"failures recurred in {again} of {tries} repeats")
    if tries >= _ENOUGH_REPEATS or found is None or len(found.runs) < _LEAST_RUNS or not found.failed.any():
        return None
    # A pool's features only describe its rows, so what they leave unexplained need be no noise.
    if found.snapshot.domain.has_rows or not found.belief or found.belief.model.noise_share < _NOISY:
        return None
    chances = found.belief.model.probability(found.scenarios.points[found.failed])
    assert chances is not None
    return Flakiness(
        float(chances.mean().clip(0.05, 0.9)), "passes and failures lie mixed, as on a flaky system"
    )
