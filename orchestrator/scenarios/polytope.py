"""The values of some numbers that meet linear limits: finding one, the nearest to any point, and even draws."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from orchestrator.scenarios.constraints import Columns
from orchestrator.scenarios.domain import Bools, Floats
from orchestrator.scenarios.parameters import RangeAxis

# A *position* (n, d) counts each number from its `low`: in steps where it has them, and else in shares of its range.


TOLERANCE = 1e-11  # of a position; far below the digits that a value keeps
PROJECTION_SWEEPS = 12
MAX_NODES = 2000  # of the search for a point on the steps; a limit in seconds would depend on the machine


class Limit(NamedTuple):
    """low <= factors · values <= high, with a factor for each of the unknowns."""

    factors: tuple[float, ...]
    low: float
    high: float


class Polytope:
    """Each equality is solved for one number, its *pivot*. The other numbers are *free*."""

    def __init__(self, axes: Mapping[str, RangeAxis], limits: Sequence[Limit]) -> None:
        """Each limit has a factor for each of the `axes`. Only those that it involves are kept."""
        factors = np.array([limit.factors for limit in limits])
        involved = np.asarray(factors.any(axis=0))
        self.axes = {name: axis for (name, axis), kept in zip(axes.items(), involved, strict=True) if kept}
        own = self.axes.values()
        self.stepped = np.array([bool(axis.step) for axis in own])
        self._lows = np.array([axis.low for axis in own])
        self._units = np.array([axis.step or axis.high - axis.low for axis in own])
        self._tops = np.array([axis.count - 1 if axis.step else 1.0 for axis in own], np.float64)

        factors = factors[:, involved]
        ends = np.array([(limit.low, limit.high) for limit in limits]) - (factors @ self._lows)[:, None]
        rows, ends = _merged(factors * self._units, ends)
        equal = np.abs(ends[:, 1] - ends[:, 0]) <= TOLERANCE
        self._equalities, self._totals = rows[equal], ends[equal, 1]
        # The inequalities, the bounds among them: lower <= rows · position <= upper.
        self._rows = np.vstack([rows[~equal], np.eye(len(own))])
        self._lower = np.r_[ends[~equal, 0], np.zeros(len(own))]
        self._upper = np.r_[ends[~equal, 1], self._tops]
        self.free, self._origin, self.basis = self._solve_equalities()

    @property
    def has_equality(self) -> bool:
        return bool(len(self._equalities))

    def _solve_equalities(self) -> tuple[Bools, Floats, Floats]:
        """Gauss-Jordan elimination. A position is then origin (d,) + its free part (f,) @ basis (f, d)."""
        system, pivots = np.c_[self._equalities, self._totals], dict[int, int]()
        for place, row in enumerate(system):
            sizes = np.abs(row[:-1])
            if not (usable := sizes > TOLERANCE).any():
                continue  # it follows from the others, or contradicts them
            if (smooth := usable & ~self.stepped).any():
                pivot = int(np.argmax(sizes * smooth))
            else:  # the finest step is the likeliest to make up for any change of the others
                pivot = int(np.argmin(np.where(usable, sizes, np.inf)))
            solved = row / row[pivot]
            system -= np.outer(system[:, pivot], solved)
            system[place], pivots[pivot] = solved, place
        free = ~np.isin(np.arange(len(self.axes)), list(pivots))
        origin, basis = np.zeros(len(free)), np.eye(len(free))[free]
        for pivot, place in pivots.items():
            origin[pivot], basis[:, pivot] = system[place, -1], -system[place, :-1][free]
        return free, origin, basis

    # Between positions and values

    def positions(self, columns: Columns) -> Floats:
        values = np.column_stack([np.asarray(columns[name], np.float64) for name in self.axes])
        return np.asarray((values - self._lows) / self._units)

    def unrounded(self, positions: Floats) -> Floats:
        return np.asarray(self._lows + positions * self._units)

    def values(self, positions: Floats) -> dict[str, np.ndarray]:
        """Values that can be set. The free ones are rounded first, so that the pivots make up for that."""

        def settled(positions: Floats) -> dict[str, np.ndarray]:
            columns = zip(self.axes.items(), self.unrounded(positions).T, strict=True)
            return {name: axis.settle(values) for (name, axis), values in columns}

        return settled(self._origin + self.positions(settled(positions))[:, self.free] @ self.basis)

    def holds(self, positions: Floats) -> Bools:
        heights, slack = positions @ self._rows.T, TOLERANCE * self._tops.max()
        within = ((heights >= self._lower - slack) & (heights <= self._upper + slack)).all(axis=1)
        return np.asarray(
            within & (np.abs(positions @ self._equalities.T - self._totals) <= slack).all(axis=1)
        )

    # Geometry

    def chord(self, positions: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest t (n,) for which position + t · direction stays inside."""
        heights, rates = self._rows @ positions.T, self._rows @ directions.T
        above = np.maximum(self._upper[:, None] - heights, 0) + 1e-300
        below = np.maximum(heights - self._lower[:, None], 0) + 1e-300
        rates[np.abs(rates) <= TOLERANCE * np.abs(rates).max(axis=0)] = 0
        with np.errstate(over="ignore", divide="ignore"):
            up, down = rates / above, rates / below  # the reciprocal of the t at which each limit is reached
            least, greatest = -1 / np.maximum(-up, down).max(axis=0), 1 / np.maximum(up, -down).max(axis=0)
        still = ~rates.any(axis=0)
        return np.where(still, 0, least), np.where(still, 0, greatest)

    @cached_property
    def _along(self) -> Floats:
        """The projection (d, d) onto the directions that keep the equalities."""
        return np.asarray(np.linalg.pinv(self.basis) @ self.basis)

    def _deepest(self, on_steps: bool) -> Floats | None:
        """The centre of the largest ball inside, or None if nothing is inside. On the steps, any point may do."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        whole = self.stepped & on_steps
        margins = np.linalg.norm((self._rows @ self._along)[:, ~whole], axis=1)[:, None]
        limits = [
            LinearConstraint(np.c_[self._rows, margins], ub=self._upper),
            LinearConstraint(np.c_[self._rows, -margins], lb=self._lower),
            LinearConstraint(np.c_[self._equalities, 0 * self._totals], self._totals, self._totals),
        ]
        found = milp(
            np.r_[np.zeros(len(whole)), -1],
            integrality=np.r_[whole, False],
            bounds=Bounds(0, np.r_[self._tops, 1]),
            constraints=limits[: 3 if self.has_equality else 2],
            options={"node_limit": MAX_NODES, "mip_rel_gap": 0.5},
        ).x
        if found is None:
            return None
        position = np.where(whole, np.round(found[:-1]), found[:-1])
        return np.asarray(self._origin + position[self.free] @ self.basis)

    @cached_property
    def centre(self) -> Floats | None:
        return self._deepest(on_steps=False)

    @cached_property
    def start(self) -> Floats | None:
        """A position inside that lies on the steps."""
        return self._deepest(on_steps=True) if self.stepped.any() else self.centre

    def nearest(self, positions: Floats) -> Floats:
        """Projects onto the equalities, then onto each broken inequality in turn.

        What still lies outside after that is drawn towards the centre.
        """
        if self.centre is None:
            return positions
        positions = self.centre + (positions - self.centre) @ self._along
        normals = self._rows @ self._along
        lengths = (normals**2).sum(axis=1)
        for place in np.tile(np.flatnonzero(lengths > TOLERANCE**2), PROJECTION_SWEEPS).tolist():
            heights = positions @ self._rows[place]
            excess = heights - np.clip(heights, self._lower[place], self._upper[place])
            positions -= np.outer(excess / lengths[place], normals[place])
        outward = positions - self.centre
        reach = self.chord(np.broadcast_to(self.centre, outward.shape), outward)[1]
        # A little short of the boundary, so that neither rounding nor a strict `<` puts it outside.
        return np.asarray(self.centre + outward * np.minimum(reach * (1 - 1e-6), 1)[:, None])


def _merged(rows: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Rows of length 1, with parallel ones joined. So `a + b <= 1` and `a + b >= 1` become an equality."""
    signs = np.sign(rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)])
    scales = (signs * np.linalg.norm(rows, axis=1))[:, None]
    rows, ends = rows / scales, np.sort(ends / scales, axis=1)
    _, first, group = np.unique(np.round(rows, 13) + 0.0, axis=0, return_index=True, return_inverse=True)
    joined = [(ends[group == n, 0].max(), ends[group == n, 1].min()) for n in range(len(first))]
    return rows[first], np.array(joined)


# Drawing from a polytope, by many hit-and-run chains at once (Smith 1984).
#
# Each move picks a line through a chain's position, and a point on the part of that line which lies inside. Where the
# density is not flat, the point is found by slice sampling (Neal 2003). Samplers such as hopsy's know no steps,
# which the values here must stay on.


CHAINS = 1024
MAX_BURN_IN = 4000
MAX_TRIES = 8  # on one line, after which a chain stays where it is


class HitAndRun:
    def __init__(self, polytope: Polytope, *, in_service: bool) -> None:
        self.polytope = polytope
        self._densities = {
            place: density
            for place, axis in enumerate(polytope.axes.values())
            if (density := axis.log_density(in_service=in_service))
        }
        self._free = int(polytope.free.sum())
        self._stepped_pivots = polytope.stepped & ~polytope.free

    @cached_property
    def _mixed_chains(self) -> Floats:
        """Positions (CHAINS, d) that have forgotten their start; none if no position is possible."""
        if self.polytope.start is None:
            return np.empty((0, len(self.polytope.axes)))
        moves = min(MAX_BURN_IN, 300 + 6 * self._free**2)
        chains = self._walk(np.tile(self.polytope.start, (CHAINS, 1)), moves, np.random.default_rng(0))
        return chains[np.isfinite(self._log_density(chains))]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Positions (count, d), or none. Each round of draws walks on from the last."""
        chains, rounds = self._mixed_chains, []
        for _ in range(math.ceil(count / len(chains)) if len(chains) else 0):
            chains = self._walk(chains, 8 + 4 * self._free, rng)
            rounds.append(rng.permutation(chains))
        return np.concatenate(rounds)[:count] if rounds else chains[:0]

    def _log_density(self, positions: Floats) -> Floats:
        total = np.zeros(len(positions))
        values = self.polytope.unrounded(positions) if self._densities else positions
        for place, density in self._densities.items():
            total += density(values[:, place])
        return total

    def _walk(self, chains: Floats, moves: int, rng: np.random.Generator) -> Floats:
        kinds = [self._one_number, self._two_numbers, self._between_chains]
        if len(set(self.polytope.stepped[self.polytope.free].tolist())) > 1:
            kinds.append(self._between_chains_without_steps)
        for kind in islice(cycle(kinds), moves if self._free else 0):
            chains = self._move(chains, kind(chains, rng), rng)
        return chains

    # Each kind of direction gives a change of the free numbers (chains, free), in whole steps where they have them.

    def _one_number(self, chains: Floats, rng: np.random.Generator) -> Floats:
        return np.eye(self._free)[rng.integers(self._free, size=len(chains))]

    def _two_numbers(self, chains: Floats, rng: np.random.Generator) -> Floats:
        signs = rng.choice([-1.0, 1.0], (len(chains), 1), p=[0.75, 0.25])  # a trade keeps a sum
        return self._one_number(chains, rng) + signs * self._one_number(chains, rng)

    def _between_chains(self, chains: Floats, rng: np.random.Generator) -> Floats:
        """From one other chain to another, which follows the polytope's shape however slanted and thin it is."""
        first, second = rng.integers(len(chains), size=(2, len(chains)))
        change = chains[first] - chains[second]
        return np.where(self.polytope.stepped, np.round(change), change)[:, self.polytope.free]

    def _between_chains_without_steps(self, chains: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(self._between_chains(chains, rng) * ~self.polytope.stepped[self.polytope.free])

    def _move(self, chains: Floats, changes: Floats, rng: np.random.Generator) -> Floats:
        polytope, count = self.polytope, len(chains)
        directions = changes @ polytope.basis
        low, high = polytope.chord(chains, directions)
        # Along a line that changes a stepped number, t is whole. Each whole t owns the interval that rounds to it.
        whole = np.asarray(changes[:, polytope.stepped[polytope.free]].any(axis=1))
        low = np.where(whole, np.ceil(low - 1e-7) - 0.5, low)
        high = np.where(whole, np.floor(high + 1e-7) + 0.5, high)
        here = np.where(whole, rng.random(count) - 0.5, 0)
        level = self._log_density(chains) - rng.standard_exponential(count)
        moved, waiting = chains.copy(), np.arange(count)
        for _ in range(MAX_TRIES):
            t = low[waiting] + rng.random(len(waiting)) * (high - low)[waiting]
            tried = chains[waiting] + np.where(whole[waiting], np.round(t), t)[:, None] * directions[waiting]
            pivots = tried[:, self._stepped_pivots]
            on_steps = (np.abs(pivots - np.round(pivots)) < 1e-6).all(axis=1)
            taken = on_steps & (self._log_density(tried) >= level[waiting])
            moved[waiting[taken]] = tried[taken]
            waiting, t = waiting[~taken], t[~taken]
            if not len(waiting):
                break
            before = t < here[waiting]
            low[waiting[before]], high[waiting[~before]] = t[before], t[~before]
        return moved
