"""What another package builds on to add a strategy, a surrogate or a kind of system.

The names in `__all__` are stable, with the members that the manual lists. `weakspot.testing` has their contracts.
"""

import numpy as np

from orchestrator.campaign.systems import System
from orchestrator.model.evidence import Evidence, Results
from orchestrator.scenarios.domain import Domain, Floats, Points
from orchestrator.strategies import surrogates as _surrogates
from orchestrator.strategies.base import Choices, Screening, Settings, Strategy
from orchestrator.strategies.surrogates import Surrogate

__all__ = [
    "Choices",
    "Domain",
    "Evidence",
    "Points",
    "Results",
    "Screening",
    "Settings",
    "Strategy",
    "Surrogate",
    "System",
    "fit_surrogate",
]


def fit_surrogate(name: str, x: Floats, y: Floats, rng: np.random.Generator) -> Surrogate:
    """Fits an installed surrogate, with its default settings.

    Args:
        name: `gp`, `bnn`, `mlp`, or one from another package.
        x: Scenarios (n, d) in the unit cube, with n >= 1.
        y: Their scores (n,).
        rng: The generator that the strategy was given.

    Raises:
        InputError: No surrogate has that name.
    """
    return _surrogates.fit_surrogate(name, x, y, rng)
