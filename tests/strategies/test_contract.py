import subprocess
import sys

import pytest

from orchestrator import plugins
from weakspot.testing import StrategyContract

QUICK = {"epochs": 20, "candidates": 300}
SLOW = {"bams", "bnn-c", "bnn-cv", "gp-c", "scout"}
NAMES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in plugins.names("strategies")
]


class TestEveryInstalledStrategy(StrategyContract):
    @pytest.fixture(params=NAMES)
    def make(self, request):
        kind = plugins.load("strategies", request.param)
        quick = {key: value for key, value in QUICK.items() if key in kind.settings_type.model_fields}
        return lambda: kind(kind.settings_type(**quick))


@pytest.mark.slow
def test_the_light_strategies_import_neither_torch_nor_sklearn():
    code = (
        "import sys, orchestrator.strategies.fused, orchestrator.strategies.baselines;"
        "print(*{'torch', 'sklearn', 'scipy.stats'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
