import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.views import measures


@given(st.integers(0, 999), st.integers(0, 20))
def test_coverage_is_the_mean_distance_between_the_failures_so_far(seed, count):
    rng = np.random.default_rng(seed)
    x, y = rng.random((count, 3)), rng.random(count)
    for step, got in enumerate(measures.cumulative_coverage(x, y >= 0.5), 1):
        failures = x[:step][y[:step] >= 0.5]
        distances = [math.dist(a, b) for a, b in combinations(failures, 2)]
        assert got == pytest.approx(np.mean(distances or [0]))
        assert got == pytest.approx(measures.mean_pairwise_distance(failures))


def test_averages_shares_and_accuracy():
    y = np.array([0.0, 1.0, 0.5, 0.7])
    np.testing.assert_allclose(measures.cumulative_average(y), [0, 0.5, 0.5, 0.55])
    np.testing.assert_allclose(measures.positive_samples(y, [0.5, 0.7, 2]), [0.75, 0.5, 0])
    np.testing.assert_allclose(
        measures.surrogate_accuracy(np.array([0.6, 0.6, 0.6, 0.0]), y, [0.5, 2]), [0.5, 1]
    )


def test_a_cell_counts_once_and_only_for_a_failure():
    truth = np.array([[0.0], [0.01], [0.5], [0.51], [1.0], [0.99]])
    centres = measures.failure_cells(truth, 3)
    x, y = np.array([[0.5], [0.0], [0.01], [1.0]]), np.array([0, 1, 1, 1])
    assert list(measures.cumulative_cells_hit(x, y >= 1, centres)) == [0, 1, 1, 2]
    assert len(measures.failure_cells(truth[[0, 0, 2]])) == 2
    assert list(measures.cumulative_cells_hit(x, y >= 1, measures.failure_cells(truth[:0]))) == [0] * 4


def test_only_failures_that_the_proxy_ran_can_be_missed():
    y, proxy = np.array([1, 1, 1, 0.0]), np.array([1, 0, np.nan, 0])
    assert measures.share_missed_by_proxy(y >= 1, ~np.isnan(proxy), proxy >= 1) == 0.5
    assert measures.share_missed_by_proxy(y >= 2, ~np.isnan(proxy), proxy >= 2) is None
