"""A distribution of scipy.stats, cut to a parameter's bounds. SciPy is imported only where there is one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from orchestrator.errors import suggest
from orchestrator.scenarios.domain import Floats

MIN_MASS = 1e-6  # within the bounds. Less comes from a wrong unit, and would put every draw on one bound.
BISECTIONS = 60  # as many as a float has digits to settle


class CutDistribution:
    """Raises ValueError, with the cure, for a table that names no usable distribution."""

    def __init__(self, table: Mapping[str, Any], low: float, high: float, *, stepped: bool) -> None:
        frozen = _frozen(table, stepped)
        self._low, self._high = low, high
        with np.errstate(all="ignore"):
            # Far out in the upper tail the CDF rounds to 1, and only the survival function has digits left.
            upper = frozen.cdf(low) > 0.5
            self._cumulative = (lambda values: -frozen.sf(values)) if upper else frozen.cdf
            self._start, end = self._cumulative(np.array([low, high]))
        self.mass = end - self._start
        self._inverse = frozen.ppf if _has_formula(frozen) and not upper else None
        if not self.mass > 0:
            raise ValueError("none of it lies between `low` and `high`; check `loc`, `scale` and their unit")

    def cdf(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            cumulative = self._cumulative(np.clip(values, self._low, self._high))
        return np.asarray((cumulative - self._start) / self.mass)

    def quantile(self, shares: Floats) -> Floats:
        """By SciPy's formula, or else by bisection of all at once, as SciPy's own search takes them one by one."""
        if self._inverse:
            return np.asarray(self._inverse(self._start + shares * self.mass).clip(self._low, self._high))
        low, high = np.full(len(shares), self._low), np.full(len(shares), self._high)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            reached = self.cdf(middle) > shares
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


def _has_formula(frozen: Any) -> bool:
    """A continuous family that knows its quantiles overrides `_ppf`."""
    from scipy.stats import rv_continuous

    return isinstance(frozen.dist, rv_continuous) and type(frozen.dist)._ppf is not rv_continuous._ppf


def _frozen(table: Mapping[str, Any], stepped: bool) -> Any:
    from scipy import stats

    families = {
        n: f for n, f in vars(stats).items() if isinstance(f, stats.rv_continuous | stats.rv_discrete)
    }
    arguments = dict(table)
    name = arguments.pop("name")
    if name not in families:
        raise ValueError(f"scipy.stats has no distribution {name!r}. {suggest(name, families)}")
    discrete = isinstance(families[name], stats.rv_discrete)
    if discrete and not stepped:
        raise ValueError(f"{name} gives whole numbers; add `integer = true`")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    known = [*shapes, "loc", *([] if discrete else ["scale"])]
    if unknown := sorted(arguments.keys() - known):
        raise ValueError(f"{name} takes {', '.join(known)}, and no {unknown[0]!r}")
    if missing := [shape for shape in shapes if shape not in arguments]:
        raise ValueError(f"{name} needs {' and '.join(missing)} too; see scipy.stats.{name}")
    try:
        frozen = families[name](**arguments)
        with np.errstate(all="ignore"):
            if not np.isnan(frozen.support()).any():
                return frozen
    except (ArithmeticError, IndexError, TypeError, ValueError):
        pass
    raise ValueError(f"these arguments are not valid for {name}; see scipy.stats.{name}")
