"""Scenarios in the user's own names and units, as rules take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from orchestrator.scenarios.domain import Floats, Ints

_SEAMS = 24  # the places at which an angle may be cut open


@dataclass(frozen=True)
class Column:
    """One parameter: its `values` (n,) in the runs, and `everywhere` (m,) in a fair sample of all scenarios.

    All columns share one sample, row for row. A category's values are objects.
    """

    name: str
    values: np.ndarray
    everywhere: np.ndarray
    one_sided: bool = False  # only an upper limit means anything, as for a distance
    listed: bool = False  # its numbers are `choices`, which a rule limits by themselves and in no sum
    period: tuple[float, float] | None = None  # the two ends, which are one value, of an angle

    @property
    def is_category(self) -> bool:
        return self.values.dtype.kind not in "fiu"

    @cached_property
    def ordered(self) -> Floats:
        values = np.sort(self.everywhere).astype(np.float64)
        return values[~np.isnan(values)]

    @cached_property
    def choices(self) -> list[Any]:
        return sorted(dict.fromkeys([*self.everywhere.tolist(), *self.values.tolist()]), key=str)

    @property
    def varies(self) -> bool:
        return len(self.choices) > 1 if self.is_category else len(self._levels[0]) > 1

    def position(self, values: np.ndarray) -> Floats:
        """For a number, the share of all scenarios that lie under each value; for a category, its index."""
        if self.is_category:
            places = {choice: place for place, choice in enumerate(self.choices)}
            return np.array([places[value] for value in values.tolist()], dtype=np.float64)
        return np.interp(values, *self._levels)

    def value_at(self, position: float) -> float:
        """The number at that `position`."""
        levels, positions = self._levels
        return float(np.interp(position, positions, levels))

    @cached_property
    def _levels(self) -> tuple[Floats, Floats]:
        """A number's different values, and their positions."""
        levels, counts = np.unique(self.ordered, return_counts=True)
        return levels, (np.cumsum(counts) - counts / 2) / counts.sum()

    @cached_property
    def at(self) -> Floats:
        return self.position(self.values)

    @cached_property
    def everywhere_at(self) -> Floats:
        return self.position(self.everywhere)

    def __getitem__(self, runs: np.ndarray) -> "Column":
        return replace(self, values=self.values[runs])

    def seam(self, weights: Floats) -> float:
        """Where to cut an angle open: opposite the scenarios of `everywhere` that have most weight (m,)."""
        assert self.period
        low, high = self.period
        known = ~np.isnan(self.everywhere)
        cells = ((self.everywhere[known] - low) / (high - low) * _SEAMS).astype(int) % _SEAMS
        sums, places = np.bincount(cells, weights[known], _SEAMS), np.arange(_SEAMS)
        nearness = np.exp(4 * np.cos(2 * np.pi * (places[:, None] - places - 0.5) / _SEAMS))
        return float(low + (high - low) * np.argmin(nearness @ sums) / _SEAMS)

    def unwrapped(self, values: Floats, seam: float) -> Floats:
        """An angle's values as they rise from the `seam`, through one whole turn."""
        assert self.period
        return np.asarray(seam + (values - seam) % (self.period[1] - self.period[0]))


def thin_out(indices: Ints, count: int) -> Ints:
    """At most `count` of them, the same ones every time."""
    if len(indices) <= count:
        return indices
    return np.sort(np.random.default_rng(0).choice(indices, count, replace=False))


def distances(
    columns: Sequence[Column], first: Floats, second: Floats, weights: Floats | None = None
) -> Floats:
    """Between positions (a, d) and (b, d). Two different categories are as far apart as a whole range."""
    squared = np.zeros((len(first), len(second)))
    for index, column in enumerate(columns):
        gap = first[:, index, None] - second[None, :, index]
        gap = np.minimum(np.abs(gap), np.abs(1 - np.abs(gap))) if column.period else gap
        squared += (gap != 0 if column.is_category else gap**2) * (1 if weights is None else weights[index])
    return np.sqrt(squared)


def positions(columns: Sequence[Column]) -> Floats:
    """(n, d). A number that is absent, as under `when`, lies a whole range under the others."""
    return np.nan_to_num(np.column_stack([column.at for column in columns]), nan=-1.0)


def most_telling(columns: Sequence[Column], failed: np.ndarray, count: int) -> list[Column]:
    """The `count` columns, in their order, in which the failures differ most from all scenarios."""

    def difference(column: Column) -> float:
        found = np.sort(column.at[failed])
        expected = np.searchsorted(np.sort(column.everywhere_at), found, "right") / len(column.everywhere)
        return float(np.ptp(np.r_[0, np.searchsorted(found, found, "right") / len(found) - expected]))

    varying = [column for column in columns if column.varies]
    if len(varying) <= count:
        return varying
    best = np.argsort([-difference(column) for column in varying], kind="stable")[:count]
    return [varying[index] for index in np.sort(best)]


_WINDOWS = 6  # of all signals together, among which a rule chooses
_PARSIMONY = 0.01  # of the variance, which a further window must explain


def telling_windows(windows: Sequence[Column], chance: Floats) -> list[str]:
    """The names of the few that, with their squares, best explain `chance` (m,). By forward selection."""
    left, chosen = chance - chance.mean(), list[str]()
    whole, at = left @ left, {w.name: np.nan_to_num(w.everywhere_at - 0.5) for w in windows if w.varies}
    terms = {name: np.c_[x, x * x] - [x.mean(), (x * x).mean()] for name, x in at.items()}
    while terms and len(chosen) < _WINDOWS:
        bases = {name: orth(x, rcond=1e-6) * (np.abs(x).max() > 1e-6) for name, x in terms.items()}
        gains = {name: float(((left @ basis) ** 2).sum()) for name, basis in bases.items()}
        best = max(gains, key=gains.__getitem__)
        if chosen and gains[best] < _PARSIMONY * whole:
            break
        basis = bases[best]
        chosen.append(best)
        left = left - basis @ (left @ basis)
        terms = {name: x - basis @ (basis.T @ x) for name, x in terms.items() if name != best}
    return chosen


# An embedding has no axes to name. Its failures are grouped by their distances to a few examples.


MAX_ANCHORS = 14
_COMPONENTS = 24


def principal_axes(sample: Floats, count: int) -> Floats:
    """The directions (d, at most `count`) in which the sample (m, d) varies most."""
    from sklearn.utils.extmath import randomized_svd

    return randomized_svd(sample - sample.mean(0), min(count, *sample.shape), random_state=0)[2].T


def anchor_distances(runs: Floats, sample: Floats, failures: Ints) -> tuple[Ints, Floats, Floats]:
    """Failures (k,) that stand for the rest, and how far from each the runs (n, k) and the sample (m, k) lie.

    Distances are taken along the main axes, since the many small ones drown them in noise.
    """
    axes = principal_axes(sample, _COMPONENTS)
    runs, sample = runs @ axes, sample @ axes
    apart = cdist(runs[failures], runs[failures])
    chosen = [int(apart.sum(1).argmin())]
    nearest = apart[chosen[0]]
    while len(chosen) < MAX_ANCHORS and nearest.any():
        chosen.append(int(np.maximum(nearest - apart, 0).sum(1).argmax()))
        nearest = np.minimum(nearest, apart[chosen[-1]])
    anchors = failures[chosen]
    return anchors, cdist(runs, runs[anchors]), cdist(sample, runs[anchors])
