"""A proxy's uncertain values, from its `calibrate` table. A *setting* gives each of them a number."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from orchestrator.scenarios.domain import Floats
from orchestrator.scenarios.parameters import NumberAxis, Parameter, RangeAxis

Settings = Mapping[str, Sequence[float] | np.ndarray]
"""Several settings in the user's units, with a column for each value."""


class Physics:
    """Encoded settings are (n, p), from 0 to 1 within the bounds."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.axes = {name: cast(NumberAxis, each.kind(each)) for name, each in parameters.items()}

    def __len__(self) -> int:
        return len(self.axes)

    @property
    def nominal(self) -> dict[str, float]:
        return {name: axis.nominal for name, axis in self.axes.items()}

    @cached_property
    def nominal_x(self) -> Floats:
        return np.asarray(self.encode({name: [value] for name, value in self.nominal.items()})[0])

    @property
    def steps(self) -> Floats:
        """(p,): the mean distance between two encoded settings."""
        return np.array([1 / max(axis.count - 1, 1) for axis in self.axes.values()])

    def encode(self, settings: Settings, count: int = 0) -> Floats:
        """A value that is missing, or NaN, is taken as nominal. `count` serves where all are missing."""
        count = max(map(len, settings.values()), default=count)
        columns = (np.asarray(settings.get(name, [np.nan] * count), np.float64) for name in self.axes)
        pairs = zip(self.axes.values(), columns, strict=True)
        return np.hstack([axis.encode(np.where(np.isnan(x), axis.nominal, x)) for axis, x in pairs])

    def decode(self, x: Floats) -> dict[str, np.ndarray]:
        """The nearest settings that can be made."""
        return {name: axis.decode(x[:, [place]]) for place, (name, axis) in enumerate(self.axes.items())}

    def as_table(self, x: Floats) -> dict[str, list[float]]:
        return {name: values.tolist() for name, values in self.decode(x).items()}

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """From the prior: evenly within the bounds, or by each value's `distribution`."""
        strata = {name: (rng.permutation(count) + rng.random(count)) / count for name in self.axes}
        return self.encode({name: self.axes[name].sample(u, in_service=True) for name, u in strata.items()})

    @cached_property
    def log_prior(self) -> Floats:
        """(p, cells): the prior's log density in equal cells from 0 to 1, up to a constant for each value."""
        edges, rows = np.linspace(0, 1, _CELLS + 1), []
        for axis in self.axes.values():
            shares = np.ones(_CELLS)
            if isinstance(axis, RangeAxis) and axis.distribution:
                spaced = np.geomspace if axis.log else np.linspace
                shares = np.diff(axis.distribution.cdf(spaced(axis.low, axis.high, len(edges))))
            rows.append(np.log(np.maximum(shares, 1e-12)))
        return np.array(rows)


_CELLS = 512
