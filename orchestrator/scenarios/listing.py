"""What a space's constraints leave: the gaps in a parameter, and every scenario of a small, discrete space."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from orchestrator.scenarios.conditions import Conditions
from orchestrator.scenarios.constraints import Columns
from orchestrator.scenarios.domain import Bools, Floats, Ints
from orchestrator.scenarios.linear import Limit
from orchestrator.scenarios.parameters import Axis, RangeAxis
from orchestrator.scenarios.thin_regions import ThinRegions

FEW_LEVELS = 20  # up to this many are named one by one
WIDE = 0.1  # of a range, on its own scale


def gaps(name: str, axis: Axis, drawn: np.ndarray) -> Iterator[str]:
    """`drawn` holds the parameter's values in a large even sample, less those where it is absent."""
    if not len(drawn):
        yield f"{name} is never present"
    elif not isinstance(axis, RangeAxis) or axis.count <= FEW_LEVELS:
        seen = set(drawn.tolist())
        if missing := [repr(level) for level in axis.levels().tolist() if level not in seen]:
            more = f" or {len(missing) - FEW_LEVELS} more" if len(missing) > FEW_LEVELS else ""
            yield f"{name} is never {', '.join(missing[:FEW_LEVELS])}{more}"
    else:
        values = np.r_[axis.low, np.unique(drawn), axis.high]
        wide = np.diff(axis.encode(values)[:, 0]) > WIDE
        wide &= np.diff(values) > 1.5 * axis.step  # on a log scale, neighbouring steps can be far apart
        for place in np.flatnonzero(wide).tolist():
            low, high = values[place : place + 2]
            if place in (0, len(wide) - 1):
                yield f"{name} is never {f'above {low:.6g}' if place else f'under {high:.6g}'}"
            else:
                yield f"{name} is never between {low:.6g} and {high:.6g}"


# Every valid scenario of a small, wholly discrete space.


MAX_MEMBERS = 100_000  # a discrete space up to this size is listed, so that it can be exhausted exactly
MAX_UNFINISHED = 1_000_000
MAX_NUMBERS = 50_000_000  # of a list in memory; each choice takes one for every scenario


class Listing(NamedTuple):
    columns: dict[str, np.ndarray]
    places: dict[str, Ints]  # of each value among its parameter's levels, or -1 where it is absent

    def chances(self, axes: Mapping[str, Axis], *, in_service: bool) -> Floats:
        """How often each scenario comes if each parameter is drawn by itself. They sum to less under constraints."""
        parts = [
            np.r_[axes[n].chances(in_service=in_service), 1][places] for n, places in self.places.items()
        ]
        return np.asarray(np.prod(parts, axis=0))


def list_scenarios(axes: Mapping[str, Axis], conditions: Conditions, thin: ThinRegions) -> Listing | None:
    """None if they are too many. It adds one parameter at a time, and drops at once what can't become valid."""
    grid = math.prod(float(axis.count) for axis in axes.values())
    if any(axis.count > MAX_UNFINISHED for axis in axes.values()):
        return None
    if grid > MAX_MEMBERS and not (conditions.when or thin.exist):
        return None
    fixed = {name: axis.nominal for name, axis in axes.items() if axis.count == 1}
    limits = (thin.limits(fixed) or []) if grid > MAX_MEMBERS else []
    columns, places, size = dict[str, np.ndarray](), dict[str, Ints](), 1
    for name in conditions.order:
        levels, absent = axes[name].levels(), np.zeros(size, dtype=bool)
        if name in conditions.when:
            absent = conditions.absent(columns, [*columns, name])[name]
        repeats = np.where(absent, 1, len(levels))
        if repeats.sum() > min(MAX_UNFINISHED, MAX_NUMBERS // (len(columns) + 1)):
            return None
        rows = np.repeat(np.arange(size), repeats)
        place = np.where(absent[rows], -1, np.arange(len(rows)) - (np.cumsum(repeats) - repeats)[rows])
        columns = {known: values[rows] for known, values in columns.items()} | {name: levels[place]}
        places = {known: values[rows] for known, values in places.items()} | {name: place}
        kept = conditions.valid(columns)
        for limit in limits:
            kept &= _within_reach(limit, columns, thin)
        columns, places = ({n: values[kept] for n, values in table.items()} for table in (columns, places))
        size = int(kept.sum())
    most = min(MAX_MEMBERS, MAX_NUMBERS // sum(axis.width for axis in axes.values()))
    return Listing(columns, places) if size <= most else None


def _within_reach(limit: Limit, columns: Columns, thin: ThinRegions) -> Bools:
    """Whether the numbers that have no column yet could still meet the limit."""
    least = most = size = np.zeros(len(next(iter(columns.values()))))
    for factor, (name, axis) in zip(limit.factors, thin.numbers.items(), strict=True):
        low, high = (factor * columns.get(name, end) for end in (axis.low, axis.high))
        least, most = least + np.minimum(low, high), most + np.maximum(low, high)
        size = size + np.abs(low) + np.abs(high)
    return np.asarray((least <= limit.high + 1e-9 * size) & (most >= limit.low - 1e-9 * size))
