from pathlib import Path

from weakspot.testing import StrategyContract, SurrogateContract, SystemContract


class TestUpperBound(StrategyContract):
    name = "upper-bound"
    settings = {"surrogate": "quadratic"}


class TestQuadratic(SurrogateContract):
    name = "quadratic"


class TestLookup(SystemContract):
    campaign = Path(__file__).parents[1] / "campaign.toml"
