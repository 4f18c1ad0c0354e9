import numpy as np
import pytest
from pydantic import ValidationError

from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.pool import Pool
from orchestrator.scenarios.space import Space
from orchestrator.strategies import scout
from orchestrator.strategies.scout import Scout, ScoutSettings
from orchestrator.views.measures import mean_pairwise_distance

UNIT = Parameter(low=0, high=1)
SQUARE = Space({"x": UNIT, "y": UNIT})
ROADS = Space({"x": UNIT, "road": Parameter(choices=["dry", "wet"])})


def ramp(x):
    return x[:, 0]


def propose(evidence, **settings):
    strategy = Scout(ScoutSettings(**{"surrogate": "gp", "candidates": 1500, **settings}))
    return strategy.propose(evidence, 5, np.random.default_rng(0))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"pick": "greedy"},
        {"pick": "worst"},
        {"estimate": "surrogate"},
        {"estimate": "surrogate-n+k"},
        {"mi": False},
        {"mi": False, "pick": "greedy"},
        {"neighbourhood": "ball"},
        {"surrogate": "bnn", "epochs": 300},
        {"surrogate": "mlp", "hidden": [8, 8], "activation": "relu", "epochs": 600},
    ],
    ids=str,
)
def test_each_variant_picks_where_the_target_fails(evidence_of, settings):
    choices = propose(evidence_of(SQUARE, ramp, ramp, threshold=0.7, runs=20), **settings)
    assert (choices.points.x[:, 0] > 0.62).all()
    assert all(reason.startswith("one of") for reason in choices.reasons)


def test_information_alone_ignores_the_scores(evidence_of):
    rising = propose(evidence_of(SQUARE, ramp, threshold=0.7), estimate="none")
    falling = propose(evidence_of(SQUARE, lambda x: -ramp(x), threshold=0.7), estimate="none")
    np.testing.assert_array_equal(rising.points.x, falling.points.x)


def test_clustering_spreads_the_batch(evidence_of):
    evidence = evidence_of(SQUARE, lambda x: x.sum(1), threshold=1.0, runs=20)
    clustered, greedy = (propose(evidence, mi=False, pick=pick).points.x for pick in ("centre", "greedy"))
    assert mean_pairwise_distance(clustered) > 2 * mean_pairwise_distance(greedy)


def test_a_failure_that_only_the_proxy_has_seen_leaves_omega_empty(evidence_of):
    def rare(x):
        return 0.1 * x[:, 1] + (np.linalg.norm(x - [0.8, 0.3], axis=1) < 0.06)

    evidence = evidence_of(SQUARE, rare, rare, threshold=0.9, proxy_runs=500)
    assert evidence.target.y.max() < 0.9 < evidence.proxies[0].y.max()
    choices = propose(evidence)
    assert all(reason.startswith("too few are predicted to fail") for reason in choices.reasons)
    assert rare(choices.points.x).max() < 0.9


def test_a_categorical_neighbourhood_picks_the_failing_category(evidence_of):
    def wet(x):
        return x[:, 2]

    choices = propose(
        evidence_of(ROADS, wet, wet, threshold=0.5, runs=16), neighbourhood="category", mi=False
    )
    assert {scenario["road"] for scenario in ROADS.scenarios(choices.points)} == {"wet"}


def test_the_adaptive_radius_shrinks_where_the_surrogate_is_steep():
    steep = scout.sensitivity(np.array([[0.0, 0], [3, 4], [3, 4]]), np.array([1.0, 1, 0.5]))
    np.testing.assert_allclose(steep, [0, 0.5, 1], atol=1e-6)
    expected = [1 + 2 / (1 + np.exp(s)) for s in (0, 0.5, 1)]
    np.testing.assert_allclose(scout.adaptive_radius(steep, 1, 3), expected, atol=1e-6)


def test_samples_fill_the_ball_uniformly():
    centre = np.full((1, 2), 0.5)
    around = scout.sample_balls(SQUARE, centre, np.array([0.2]), 4000, np.random.default_rng(0))
    distances = np.linalg.norm(around.x - centre, axis=1)
    assert distances.max() <= 0.2 + 1e-6
    assert np.mean(distances < 0.1) == pytest.approx(0.25, abs=0.03)


def test_a_pool_gives_the_nearest_rows_where_the_ball_holds_too_few():
    pool = Pool.of_numbers(np.arange(101.0)[:, None])
    rng = np.random.default_rng(0)
    narrow, wide = scout.sample_balls(pool, np.zeros((2, 1)), np.array([0.001, 0.5]), 5, rng).member.reshape(
        2, 5
    )
    assert sorted(narrow) == [0, 1, 2, 3, 4]
    assert 4 < wide.max() <= 50


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"surrogate": "bnnn"}, "Did you mean 'bnn'"),
        ({"radius_range": [0.5, 0.1]}, "radius_range"),
        ({"mi": False, "estimate": "none"}, "nothing to choose by"),
    ],
)
def test_bad_settings_are_refused_with_the_reason(settings, message):
    with pytest.raises(ValidationError, match=message):
        ScoutSettings(**settings)
