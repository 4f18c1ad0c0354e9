"""What our own surrogates share, and how any surrogate is fitted by its name."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orchestrator import plugins
from orchestrator.domain import Floats
from orchestrator.surrogates import interface

Activation = Literal["tanh", "relu", "elu-ln"]


@dataclass(frozen=True)
class Architecture:
    """A network's shape and training length. Other surrogates ignore it."""

    hidden: tuple[int, ...] = (96, 24, 6)
    activation: Activation = "tanh"
    epochs: int = 800
    dropout: float = 0.1
    learning_rate: float = 1e-3


class Surrogate(interface.Surrogate):
    """One that is also given a network's architecture: ours, and those that were written for 0.1."""

    @abstractmethod
    def __init__(
        self, x: Floats, y: Floats, rng: np.random.Generator, architecture: Architecture | None = None
    ) -> None: ...


def fit_surrogate(
    name: str, x: Floats, y: Floats, rng: np.random.Generator, architecture: Architecture | None = None
) -> interface.Surrogate:
    """The installed surrogate of this name, fitted."""
    kind = plugins.load("surrogates", name)
    if isinstance(kind, type) and issubclass(kind, interface.Surrogate) and not issubclass(kind, Surrogate):
        return kind(x, y, rng)
    return kind(x, y, rng, architecture or Architecture())


def location_and_scale(y: Floats) -> tuple[float, float]:
    """The mean and standard deviation of y (n,), with a usable scale for constant and for huge scores."""
    size = float(np.abs(y).max(initial=0.0))
    if size == 0:
        return 0.0, 1.0
    spread = float(np.std(y / size))
    return size * float(np.mean(y / size)), size * (spread if spread > 1e-12 else 1.0)
