"""Where a batch's candidates come from: fresh draws, the proxies' runs, steps from known points, a pool."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orchestrator.model.evidence import Evidence, highest
from orchestrator.scenarios.changeover import set_up_columns
from orchestrator.scenarios.domain import Domain, Floats, Ints, Points
from orchestrator.scenarios.signals import ON_A_BOUND

_FROM_PROXY = 100  # of each sort: its worst runs, its latest, and a sample
_STEPS = 240
_SHORTEST_STEP, _LONGEST_STEP = 0.02, 0.3  # as shares of a parameter's range
_SHORTLIST, _SCANNED = 400, 200_000  # rows of a pool
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Candidates:
    """m scenarios, and what is expected of each (m,)."""

    points: Points
    chance: Floats  # of failing
    novelty: Floats  # of that failure's kind
    runnable: Floats  # 1 where no error is expected
    usual: Floats  # 1 for a scenario as they occur in service, and less for one that may be rare there

    def __getitem__(self, places: Ints) -> "Candidates":
        return Candidates(self.points[places], *(values[places] for values in self._arrays))

    def join(self, other: "Candidates") -> "Candidates":
        arrays = map(np.concatenate, zip(self._arrays, other._arrays, strict=True))
        return Candidates(Points.join([self.points, other.points]), *arrays)

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.chance, self.novelty, self.runnable, self.usual


def failures_of(evidence: Evidence) -> Floats:
    return evidence.target.points.x[evidence.fails(evidence.target.y)]


def fresh(evidence: Evidence, count: int, rng: np.random.Generator) -> Points:
    """Untaken scenarios from all over the domain."""
    return evidence.domain.draw_untaken(count, evidence.taken, rng)


def from_proxies(evidence: Evidence, rng: np.random.Generator) -> Points:
    """Scenarios that a proxy has run, about which the model knows most."""
    parts = [evidence.taken[:0]]
    for proxy in evidence.hints:
        sample = rng.choice(len(proxy), min(len(proxy), _FROM_PROXY), replace=False)
        latest = np.arange(len(proxy))[-_FROM_PROXY:]
        points = proxy.points[np.unique(np.r_[highest(proxy.y, 2 * _FROM_PROXY), latest, sample])]
        parts.append(points[evidence.domain.contains(points)])
    return Points.join(parts)


def with_set_ups(domain: Domain, points: Points, set_ups: Points, rng: np.random.Generator) -> Points:
    """The points, each with the set-up of one of `set_ups`. Two that were drawn may otherwise never share one."""
    x, columns = points.x.copy(), set_up_columns(domain)
    x[:, columns] = set_ups.x[rng.integers(len(set_ups), size=len(x))][:, columns]
    changed, valid = domain.snap(x)
    return changed[valid]


def steps_outward(domain: Domain, parents: Floats, rng: np.random.Generator) -> Points:
    """Steps that stop at the bounds, where the worst scenario often lies."""
    points, valid = domain.snap(np.clip(_stepped(domain, parents, np.ones(domain.dims), rng), 0, 1))
    return points[valid]


def steps_within(domain: Domain, parents: Floats, relevance: Floats, rng: np.random.Generator) -> Points:
    """Steps that are longer along what matters less. They bounce off the bounds, where a run stands for no volume."""
    x = _stepped(domain, parents, 1 / np.sqrt(relevance / relevance.max() + 0.05), rng)
    points, valid = domain.snap(1 - np.abs(1 - x % 2))
    return points[valid]


def _stepped(domain: Domain, parents: Floats, scales: Floats, rng: np.random.Generator) -> Floats:
    """Half of the steps also draw some parameters afresh, which shows whether those matter."""
    x = parents[rng.integers(len(parents), size=_STEPS)]
    sizes = np.exp(rng.uniform(np.log(_SHORTEST_STEP), np.log(_LONGEST_STEP), (_STEPS, 1)))
    widths = [len(range(domain.dims)[feature.columns]) for feature in domain.features]
    redrawn = np.repeat(
        rng.random((_STEPS, len(widths))) < rng.uniform(-0.7, 0.7, (_STEPS, 1)), widths, axis=1
    )
    stepped = np.where(redrawn, rng.random(x.shape), x + sizes * scales * rng.standard_normal(x.shape))
    for feature in domain.features:
        if feature.kind == "signal":
            stepped[:, feature.columns] = _changed_in_windows(x[:, feature.columns], sizes, rng)
    return stepped


def _changed_in_windows(signals: Floats, sizes: Floats, rng: np.random.Generator) -> Floats:
    """Each signal (n, points) is raised or lowered over one stretch, or set to one level there. So it stays simple.

    The stretch is any window, one of its own level pieces, or all of it.
    """
    count, places = len(signals), np.arange(signals.shape[1])
    start, end = np.sort(rng.integers(len(places), size=(2, count, 1)), axis=0)
    pieces = np.c_[np.zeros(count), (np.abs(np.diff(signals)) > 1e-9).cumsum(1)]
    stretches = (
        (places >= start) & (places <= end),
        pieces == np.take_along_axis(pieces, start, 1),
        places >= 0,
    )
    inside = np.choose(rng.integers(3, size=(count, 1)), stretches).astype(bool)
    level = ((rng.random((count, 1)) - ON_A_BOUND) / (1 - 2 * ON_A_BOUND)).clip(0, 1)
    neighbour = np.take_along_axis(signals, start, 1)
    options = (signals + sizes * rng.standard_normal((count, 1))).clip(0, 1), level, neighbour
    return np.where(inside, np.choose(rng.choice(3, (count, 1), p=[0.6, 0.25, 0.15]), options), signals)


def best_members(
    evidence: Evidence,
    excluded: Points,
    count: int,
    worth: Callable[[Points], Floats],
    rng: np.random.Generator,
) -> Points:
    """Of a finite domain, the members that a quick estimate of their `worth` likes best: enough to pick `count`."""
    members = evidence.domain.members
    assert members is not None
    rows, count = rng.permutation(evidence.domain.untaken_members(excluded)), max(_SHORTLIST, 2 * count)
    if len(rows) <= count:
        return members[rows]
    if len(rows) > _SCANNED:
        worst = [proxy.points.member[highest(proxy.y, _SCANNED // 10)] for proxy in evidence.proxies]
        rows = rows[np.isin(rows, np.concatenate([rows[:_SCANNED], *worst]))]
    chunks = (members[rows[start : start + _ROWS_AT_ONCE]] for start in range(0, len(rows), _ROWS_AT_ONCE))
    return members[rows[highest(np.concatenate([worth(chunk) for chunk in chunks]), count)]]
