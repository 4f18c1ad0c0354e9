"""The settings and the fitting shared by the strategies that use one of the paper's surrogates."""

import hashlib
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveInt, field_validator

from orchestrator import plugins
from orchestrator.domain import Floats
from orchestrator.errors import InputError
from orchestrator.strategies.base import Results, Settings
from orchestrator.surrogates.base import Activation, Architecture, Surrogate, fit_surrogate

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
