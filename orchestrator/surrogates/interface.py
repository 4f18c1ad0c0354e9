"""The interface of a surrogate. It is public, as `weakspot.plugins.Surrogate`."""

from abc import ABC, abstractmethod

import numpy as np

from orchestrator.domain import Floats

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
