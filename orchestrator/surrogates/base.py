"""The interface of a surrogate, which is public as `weakspot.plugins.Surrogate`, and fitting one by its name."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orchestrator import plugins
from orchestrator.domain import Floats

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


def location_and_scale(y: Floats) -> tuple[float, float]:
    """The mean and standard deviation of y (n,), with a usable scale for constant and for huge scores."""
    size = float(np.abs(y).max(initial=0.0))
    if size == 0:
        return 0.0, 1.0
    spread = float(np.std(y / size))
    return size * float(np.mean(y / size)), size * (spread if spread > 1e-12 else 1.0)
