"""What every strategy must do, whoever wrote it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytest

from orchestrator import plugins
from orchestrator.model.evidence import Evidence, Results
from orchestrator.scenarios.domain import Points
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.pool import Pool
from orchestrator.scenarios.space import Space
from orchestrator.strategies.base import Screening

MIXED = Space(
    {
        "speed": Parameter(low=5, high=30, step=0.5),
        "gap": Parameter(low=2, high=60, log=True),
        "cars": Parameter(low=0, high=6, integer=True),
        "road": Parameter(choices=["dry", "wet", "ice"]),
    },
    ["speed / gap < 1"],
)
LINE = Space({"x": Parameter(low=0, high=1)})
GRID = Space({"a": Parameter(low=0, high=4, integer=True), "b": Parameter(choices=["p", "q", "r"])})
SHAPED = {
    "conditional": Space(
        {
            "speed": Parameter(low=5, high=30, distribution={"name": "norm", "loc": 14, "scale": 4}),
            "mass": Parameter(low=1500, high=1500),
            "actor": Parameter(choices=["none", "walker"], weights=[9, 1]),
            "gait": Parameter(choices=["walk", "run"], when="actor == 'walker'"),
            "offset": Parameter(low=-2, high=2, when="actor == 'walker'"),
        },
        ["offset * speed < 20"],
    ),
    "simplex": Space({name: Parameter(low=0, high=1) for name in "abcd"}, ["a + b + c + d == 1"]),
    "thin-grid": Space({name: Parameter(low=0, high=1, step=0.01) for name in "abcde"}, ["a+b+c+d+e <= 0.3"]),
    "weighted-grid": Space(
        {
            "cars": Parameter(low=1, high=40, integer=True, log=True),
            "road": Parameter(choices=["dry", "wet"], weights=[1, 0]),
            "depth": Parameter(low=1, high=3, integer=True, when="road == 'wet'"),
        }
    ),
}
TABLE = Pool.of_numbers(np.random.default_rng(0).random((200, 4)))
TWINS = Pool.of_numbers(np.repeat([[0.0, 0.0], [1.0, 1.0]], 20, axis=0))
EMBEDDED = Pool.of_numbers(np.random.default_rng(0).normal(size=(120, 384)), embedding=True)


def slope(x):
    return x[:, 0] + 0.3 * np.sin(5 * x[:, -1])


def flat(x):
    return np.zeros(len(x))


def verdict(x):
    return (x[:, 0] > 0.6).astype(float)


def evidence_of(domain, target, *proxies, threshold, runs=12, proxy_runs=60, seed=0, pending=0):
    """Evidence from functions of the encoded scenarios, run on random ones."""
    rng = np.random.default_rng(seed)
    taken = domain.draw(runs + pending, rng)
    tested = taken[:runs]
    filled = Points.join([tested, domain.draw(proxy_runs, rng)]).without(taken[:0])[:proxy_runs]
    results = tuple(Results(filled, proxy(filled.x)) for proxy in proxies)
    return Evidence(domain, threshold, Results(tested, target(tested.x)), results, taken, taken[runs:], 30)


def assert_valid(choices, evidence, excluded):
    points = choices.points
    assert len(points.without(excluded)) == len(points) == len(choices.reasons)
    assert all(
        reason.strip() and "\n" not in reason and "nan" not in reason.split() for reason in choices.reasons
    )
    if evidence.domain.members is not None:
        assert (points.member >= 0).all()
        np.testing.assert_array_equal(points.x, evidence.domain.members.x[points.member])
    elif len(points):
        snapped, allowed = evidence.domain.snap(points.x)
        assert allowed.all()
        assert ((points.x >= 0) & (points.x <= 1)).all()
        np.testing.assert_allclose(snapped.x, points.x, atol=1e-9)


def check(strategy, evidence, count=4, expected=None):
    choices = strategy.propose(evidence, count, np.random.default_rng(1))
    assert len(choices.points) == (count if expected is None else expected)
    assert_valid(choices, evidence, evidence.taken)
    for proxy, results in enumerate(evidence.proxies):
        for stage in range(strategy.screening_stages):
            checks = strategy.screen(evidence, Screening(proxy, 3, stage, count), np.random.default_rng(1))
            assert len(checks.points) <= 3
            assert_valid(checks, evidence, results.points)
    return choices


@pytest.mark.filterwarnings("error::RuntimeWarning")
class StrategyContract:
    """Tests that a strategy gives valid new scenarios, copes with thin or odd evidence, and follows its seed.

    Attributes:
        name: Its name in the entry-point group `weakspot.strategies`.
        settings: As in `[search.settings.NAME]`. Choose some that make it quick.
    """

    name: str
    settings: dict[str, Any] = {}

    @pytest.fixture
    def make(self):
        kind = plugins.load("strategies", self.name)
        return lambda: kind(kind.settings_type(**self.settings))

    @pytest.mark.parametrize(
        "domain", [MIXED, LINE, TABLE, TWINS, EMBEDDED], ids=["mixed", "line", "table", "twins", "embedded"]
    )
    def test_proposes_new_valid_scenarios(self, make, domain):
        check(make(), evidence_of(domain, slope, slope, threshold=0.8, pending=2))

    @pytest.mark.parametrize("shape", SHAPED)
    def test_keeps_to_conditions_thin_regions_and_weighted_grids(self, make, shape):
        space = SHAPED[shape]
        choices = check(make(), evidence_of(space, slope, slope, threshold=0.8, pending=2))
        assert space.contains(choices.points).all() and all(
            space.meets_constraints(each, and_bounds=True) for each in space.store(choices.points)
        )

    @pytest.mark.parametrize(
        ("target", "proxies", "sizes"),
        [
            pytest.param(flat, [flat], {}, id="constant"),
            pytest.param(lambda x: flat(x) + 5, [slope], {}, id="all-fail"),
            pytest.param(verdict, [verdict], {}, id="pass-fail"),
            pytest.param(lambda x: 1e200 * slope(x), [lambda x: 1e-100 * slope(x)], {}, id="extreme-units"),
            pytest.param(slope, [], {}, id="no-proxy"),
            pytest.param(slope, [slope, verdict], {}, id="two-proxies"),
            pytest.param(slope, [slope], {"proxy_runs": 0}, id="proxy-not-yet-run"),
            pytest.param(slope, [slope], {"runs": 0}, id="target-not-yet-run"),
            pytest.param(slope, [slope], {"runs": 1, "proxy_runs": 1}, id="one-result"),
        ],
    )
    def test_survives_thin_or_odd_evidence(self, make, target, proxies, sizes):
        check(make(), evidence_of(MIXED, target, *proxies, threshold=1.0, **sizes))

    @pytest.mark.parametrize("domain", [MIXED, TABLE], ids=["space", "pool"])
    def test_never_proposes_an_imported_scenario_from_outside_the_domain(self, make, domain):
        evidence = evidence_of(domain, slope, slope, threshold=0.8)
        outside = Points.at(evidence.target.points.x[:3] + 1.5)

        def with_imports(results, points):
            return Results(
                Points.join([results.points, points, points]), np.r_[results.y, [9.0] * 3, [8.0] * 3]
            )

        target = with_imports(evidence.target, outside)
        proxy = with_imports(evidence.proxies[0], Points.at(outside.x + 0.1))
        check(make(), replace(evidence, target=target, proxies=(proxy,), taken=target.points))

    @pytest.mark.parametrize("left", [5, 2, 0])
    def test_gives_what_is_left_of_a_finite_domain(self, make, left):
        evidence = evidence_of(GRID, slope, slope, threshold=0.8, runs=15 - left, proxy_runs=8)
        check(make(), evidence, expected=min(left, 4))

    def test_depends_on_the_evidence_and_the_seed_alone(self, make):
        evidence = evidence_of(MIXED, slope, slope, threshold=0.8)
        state = np.random.get_state()[1].copy()
        fresh = check(make(), evidence)
        used = make()
        used.propose(evidence_of(MIXED, slope, verdict, threshold=0.8, seed=5), 4, np.random.default_rng(9))
        again = check(used, evidence)
        np.testing.assert_array_equal(fresh.points.x, again.points.x)
        assert fresh.reasons == again.reasons
        np.testing.assert_array_equal(state, np.random.get_state()[1])

    def test_keeps_back_no_more_proxy_runs_than_there_are(self, make):
        for budget in (0, 1, 110, 10**6):
            assert 0 <= make().screening_runs(budget, 60) <= budget
