"""A campaign's requirements, taken together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from actors.judging import as_robustness
from actors.robustness import signals_of
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirement import ROBUSTNESS, Requirement
from orchestrator.domain import Floats
from orchestrator.formulas import parse_formula

AGREEMENT = 0.1  # by this share, a typed value may differ from its log's, as another tool's may


class Requirements(Mapping[str, Requirement]):
    """By name, in the file's order. A run is a *failure* if it breaks any of them."""

    def __init__(self, by_name: Mapping[str, Requirement], layout: Mapping[str, Any] | None = None) -> None:
        """`layout` is the campaign's `[trace]`."""
        self._by_name, self._layout = dict(by_name), dict(layout or {})

    def __getitem__(self, name: str) -> Requirement:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __str__(self) -> str:
        return " or ".join(map(str, self.values()))

    @property
    def first(self) -> Requirement:
        """Its value is what the export calls a run's `score`."""
        return next(iter(self._by_name.values()))

    @property
    def keys_by_metric(self) -> dict[str, str]:
        """For each name under which people give and see a value, that value's key in an outcome."""
        return {requirement.metric: requirement.key for requirement in self.values()}

    @property
    def needs(self) -> dict[str, Any]:
        """What a worker must read from a result, as plain data: see `actors.judging.Needs`."""
        formulas = {r.key: parse_formula(r.holds) for r in self.values() if r.holds}
        return {
            "metrics": list(dict.fromkeys(r.metric for r in self.values() if not r.holds)),
            "formulas": formulas,
            "names": self.formula_names,
            "log": {"names": [name for f in formulas.values() for name in signals_of(f)], **self._layout},
        }

    @property
    def formula_names(self) -> dict[str, str]:
        """By the key of each formula's robustness."""
        return {r.key: r.metric for r in self.values() if r.holds}

    def keyed(self, values: Mapping[str, float]) -> dict[str, float]:
        """Values that a person gave by name, as numbers under their keys in an outcome. A value may be a bool."""
        keys, formulas = self.keys_by_metric, {r.metric for r in self.values() if r.holds}
        return {
            keys.get(name, name): as_robustness(value) if name in formulas else float(value)
            for name, value in values.items()
        }

    def require_telling(self, values: Mapping[str, float]) -> None:
        """Raises ValueError for a metric's FALSE that would pass just as TRUE does."""
        for name, value in values.items():
            limits = [r for r in self.values() if r.metric == name and not r.holds]
            if value is False and limits and not any(r.fails(0.0) or r.fails(1.0) for r in limits):
                raise ValueError(
                    f"FALSE and TRUE count as 0 and 1, which both pass, as a run fails where {limits[0]}. "
                    "Give a number, or set the limit to 0.5"
                )

    def agree(self, name: str, typed: float, logged: float) -> bool:
        """Whether a typed value is the log's, but for rounding. A formula's bool need only have its verdict."""
        judging = [r for r in self.values() if r.metric == name]
        (number,) = self.keyed({name: typed}).values()
        if any(r.fails(number) != r.fails(logged) for r in judging):
            return False
        if isinstance(typed, bool) or math.isclose(number, logged, rel_tol=AGREEMENT):
            return True
        last_digit = Decimal(repr(number)).normalize().as_tuple().exponent
        return isinstance(last_digit, int) and abs(number - logged) <= 0.5 * 10.0 ** min(last_digit, 0)

    def require_agreement(self, typed: Mapping[str, float], logged: Mapping[str, float]) -> None:
        """Raises ValueError for a typed value that its log contradicts. Both are by name."""
        for name, value in typed.items():
            if name in logged and not self.agree(name, value, logged[name]):
                shown = str(value).upper() if isinstance(value, bool) else f"{value:.15g}"
                raise ValueError(
                    f"{name} is given as {shown}, but the log gives {logged[name]:.6g}. "
                    "Leave the value out, or give the right log"
                )

    def named(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `keyed`. The robustness of a formula that is no longer required is left out."""
        plain = {key: value for key, value in metrics.items() if not key.startswith(ROBUSTNESS)}
        formulas = {r.metric: metrics[r.key] for r in self.values() if r.holds and r.key in metrics}
        return plain | formulas

    def broken(self, outcome: Outcome) -> list[str]:
        return [name for name, requirement in self._by_name.items() if requirement.broken_by(outcome)]

    def unjudged(self, outcome: Outcome) -> dict[str, str]:
        """The requirements that the outcome has no value for, each with the reason."""
        return {
            name: outcome.unjudged.get(r.key) or f"the run has no {'trace' if r.holds else r.metric}"
            for name, r in self._by_name.items()
            if r.value(outcome) is None
        }

    def failed(self, outcome: Outcome) -> bool | None:
        """None where nothing is broken but not all could be judged, which is no pass."""
        verdicts = [requirement.broken_by(outcome) for requirement in self._by_name.values()]
        return True if any(verdicts) else None if None in verdicts else False

    def values_of(self, outcomes: Sequence[Outcome]) -> Floats:
        """(runs, requirements), with NaN where there is none."""
        rows = [[requirement.value(outcome) for requirement in self.values()] for outcome in outcomes]
        return np.array(rows, dtype=np.float64).reshape(len(outcomes), len(self))

    def fails(self, values: Floats) -> np.ndarray:
        """Whether each of the values (runs, requirements) breaks its requirement."""
        return np.column_stack([r.fails(column) for r, column in zip(self.values(), values.T, strict=True)])

    def any_fails(self, values: Floats) -> np.ndarray:
        """Whether each run, given by its values (runs, requirements), is a failure."""
        return np.asarray(self.fails(values).any(axis=1))

    def missed(self, target: Floats, proxy: Floats) -> np.ndarray:
        """(runs, requirements): which the target breaks and the proxy doesn't. An alarm on another is no catch."""
        return np.asarray(self.fails(target) & ~self.fails(proxy))

    @property
    def combined(self) -> Requirement:
        """The one requirement whose severities `severities` gives."""
        return self.first if len(self) == 1 else Requirement(metric="worst normalised margin", above=0.0)

    def finite(self, values: Floats) -> Floats:
        """One system's values (runs, requirements), with `Requirement.finite` applied to each column."""
        return np.column_stack([r.finite(column) for r, column in zip(self.values(), values.T, strict=True)])

    def severities(self, *systems: Floats) -> list[Floats]:
        """One finite number for each run of each system, from its values (runs, requirements); NaN where it has none.

        With one requirement it is the severity. With several it is the worst margin, each divided by the standard
        deviation of that requirement's margins over all the runs given.
        """
        systems = tuple(map(self.finite, systems))
        if len(self) == 1:
            return [self.first.severity(values[:, 0]) for values in systems]
        worst = np.full(sum(map(len, systems)), np.nan)
        for requirement, values in zip(self.values(), np.concatenate(systems).T, strict=True):
            margins = requirement.margin_of(values)
            known = margins[~np.isnan(margins)]
            size = np.abs(known).max(initial=0.0) or 1.0
            spread = np.std(known / size) if len(known) else 0.0  # divided first, so that no square overflows
            scale = size * (spread or 1.0)
            # A margin just under 0 must not be rounded up to a failure.
            worst = np.fmax(
                worst, np.where(margins < 0, np.minimum(margins / scale, -1e-300), margins / scale)
            )
        return np.split(worst, np.cumsum([len(values) for values in systems])[:-1])
