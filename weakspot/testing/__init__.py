"""The contract tests for plug-ins. They need pytest, and no clone of weakspot.

In a test file, subclass one, with a name that begins with `Test`::

    class TestMine(StrategyContract):
        name = "mine"
"""

import pytest

# So that a failed assertion shows its values.
pytest.register_assert_rewrite(
    *(f"{__name__}.{module}" for module in ("strategies", "surrogates", "systems"))
)

from weakspot.testing.strategies import StrategyContract  # noqa: E402
from weakspot.testing.surrogates import SurrogateContract  # noqa: E402
from weakspot.testing.systems import SystemContract  # noqa: E402

__all__ = ["StrategyContract", "SurrogateContract", "SystemContract"]
