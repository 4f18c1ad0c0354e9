"""The surrogates of the paper's methods: their interface, their settings and their fitting."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveInt, field_validator

from orchestrator import plugins
from orchestrator.errors import InputError
from orchestrator.model.evidence import Results
from orchestrator.model.gp import Posterior, fit_kernels, location_and_scale, subsample_keeping_worst
from orchestrator.scenarios.domain import Floats
from orchestrator.strategies.base import Settings

# The interface of a surrogate, which is public as `weakspot.plugins.Surrogate`, and fitting one by its name.


Activation = Literal["tanh", "relu", "elu-ln"]


@dataclass(frozen=True)
class Architecture:
    """A network's shape and training length. Other surrogates ignore it."""

    hidden: tuple[int, ...] = (96, 24, 6)
    activation: Activation = "tanh"
    epochs: int = 800
    dropout: float = 0.1
    learning_rate: float = 1e-3


STEP = 1e-4  # of the central differences, in the unit cube


class Surrogate(ABC):
    """A regression model that stands in for a system. It is fitted as it is built.

    Args:
        x: Scenarios (n, d) in the unit cube, with n >= 1. Some may be equal.
        y: Their scores (n,), which are finite, in any units, and may all be equal.
        rng: The source of all that is random in the fit.
    """

    @abstractmethod
    def __init__(self, x: Floats, y: Floats, rng: np.random.Generator) -> None: ...

    @classmethod
    def _with_architecture(cls, architecture: Architecture) -> Callable[..., "Surrogate"]:
        """The constructor. Only a network has an architecture."""
        return cls

    @abstractmethod
    def predict(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean (m,) and standard deviation (m,) at x (m, d), in the units of y."""

    def mean(self, x: Floats) -> Floats:
        """The mean (m,) alone."""
        return self.predict(x)[0]

    def gradient(self, x: Floats) -> Floats:
        """The slope (m, d) of the mean at x (m, d). By default, from central differences."""
        steps = STEP * np.eye(x.shape[1])
        return np.stack([self.mean(x + step) - self.mean(x - step) for step in steps], axis=1) / (2 * STEP)

    def sample(self, x: Floats, rng: np.random.Generator) -> Floats:
        """One independent draw (m,) at each x (m, d). By default, from a normal distribution."""
        return rng.normal(*self.predict(x))


def fit_surrogate(
    name: str, x: Floats, y: Floats, rng: np.random.Generator, architecture: Architecture | None = None
) -> Surrogate:
    """The installed surrogate of this name, fitted."""
    return plugins.load("surrogates", name)._with_architecture(architecture or Architecture())(x, y, rng)


class Gp(Surrogate):
    """Exact up to 600 results. Beyond that it keeps the worst 200 and a cross-section of the rest."""

    _TUNING_ROWS, _CONDITIONING_ROWS = 200, 600

    def __init__(self, x: Floats, y: Floats, rng: np.random.Generator) -> None:
        self._centre, self._scale = location_and_scale(y)
        z = (y - self._centre) / self._scale
        few, many = (
            subsample_keeping_worst(z, self._TUNING_ROWS),
            subsample_keeping_worst(z, self._CONDITIONING_ROWS),
        )
        [kernel] = fit_kernels(x[few], z[few], [np.ones(len(few), dtype=bool)])
        self._posterior = Posterior(kernel, x[many], z[many])

    def predict(self, x: Floats) -> tuple[Floats, Floats]:
        mean, variance = self._posterior.predict(x)
        return self._centre + self._scale * mean, self._scale * np.sqrt(variance)

    def gradient(self, x: Floats) -> Floats:
        return self._scale * self._posterior.gradient(x)


# The settings and the fitting shared by the strategies that use one of the paper's surrogates.


_MOST_ROWS = 20_000  # of a proxy's results; a fit of some hundred minibatches reads no more


class SurrogateSettings(Settings):
    """The defaults are the paper's network for its 19-dimensional task."""

    surrogate: str = "bnn"
    hidden: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = Architecture.hidden
    activation: Activation = Architecture.activation
    epochs: PositiveInt = Architecture.epochs
    dropout: Annotated[float, Field(ge=0, lt=1)] = Architecture.dropout
    learning_rate: Annotated[float, Field(gt=0, le=1)] = Architecture.learning_rate
    candidates: PositiveInt = 10_000

    @field_validator("surrogate")
    @classmethod
    def _is_installed(cls, name: str) -> str:
        try:
            plugins.load("surrogates", name)
        except InputError as error:
            raise ValueError(str(error)) from None
        return name

    def fit(self, x: Floats, y: Floats, rng: np.random.Generator) -> Surrogate:
        shape = Architecture(self.hidden, self.activation, self.epochs, self.dropout, self.learning_rate)
        return fit_surrogate(self.surrogate, x, y, rng, shape)


class ProxySurrogates:
    """A surrogate for each proxy, fitted again only when its results change.

    The results seed the fit, so a remembered model is the one that a new process would make.
    """

    def __init__(self, settings: SurrogateSettings) -> None:
        self._settings = settings
        self._fitted: dict[int, tuple[bytes, Surrogate]] = {}

    def __call__(self, proxy: int, results: Results) -> Surrogate:
        step = -(-len(results) // _MOST_ROWS)
        x, y = results.points.x[::step], results.y[::step]
        digest = hashlib.sha256(x.tobytes() + y.tobytes()).digest()
        if proxy not in self._fitted or self._fitted[proxy][0] != digest:
            self._fitted[proxy] = digest, self._settings.fit(x, y, np.random.default_rng(list(digest)))
        return self._fitted[proxy][1]
