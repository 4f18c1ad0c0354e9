import math
import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.strategies.scout import elbow_clusters, mutual_information, support_of


def brute_force_information(point, clusters, epsilon):
    """H(Z) − H(Z | R) from the joint table, in plain Python, starting from the clusters' points."""
    everyone = [p for cluster in clusters for p in cluster]
    nearest = [min(math.dist(p, q) for q in everyone if q is not p) for p in everyone]
    rho = statistics.median(nearest)
    softness = max(statistics.pstdev(nearest), rho / 20)
    weights, chances, gaps = [], [], []
    for cluster in clusters:
        centre = [statistics.fmean(column) for column in zip(*cluster, strict=True)]
        reach = [math.dist(p, centre) for p in cluster]
        spread = max(math.sqrt(statistics.fmean(r * r for r in reach)), rho / 2)
        distance = math.dist(point, centre)
        gaps.append(max(distance - statistics.quantiles(reach, n=10, method="inclusive")[-1], 0))
        weights.append(math.exp(-(distance**2) / (2 * spread**2)))
        chances.append(epsilon * (1 - math.exp(-(gaps[-1] ** 2) / (2 * spread**2))))
    prior = [w / (sum(weights) + 1) for w in [*weights, 1]]
    chances.append(1 / (1 + math.exp(-(min(gaps) - rho) / softness)))

    def entropy(masses):
        return -sum(m / sum(masses) * math.log(m / sum(masses)) for m in masses if m > 0)

    found = [p * q for p, q in zip(prior, chances, strict=True)]
    not_found = [p * (1 - q) for p, q in zip(prior, chances, strict=True)]
    return entropy(prior) - sum(found) * entropy(found) - sum(not_found) * entropy(not_found)


def blobs(centres, size, rng, sd=0.3):
    x = np.concatenate([rng.normal(centre, sd, (size, len(centre))) for centre in centres])
    return x, list(np.arange(len(x)).reshape(len(centres), size))


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 5), st.floats(0, 0.2))
def test_mutual_information_matches_the_joint_table(seed, count, dims, epsilon):
    rng = np.random.default_rng(seed)
    x, clusters = blobs(rng.normal(size=(count, dims)), 6, rng)
    points = x[:5] + rng.normal(0, 0.5, (5, dims))
    expected = [brute_force_information(p, [x[rows].tolist() for rows in clusters], epsilon) for p in points]
    np.testing.assert_allclose(
        mutual_information(points, support_of(x, clusters), epsilon), expected, atol=1e-7
    )


def test_information_peaks_at_the_rim_and_vanishes_far_away():
    x, clusters = blobs([(0, 0), (-5, 0)], 400, np.random.default_rng(0))
    distances = np.linspace(0, 4, 401)
    support = support_of(x, clusters)
    information = mutual_information(np.c_[distances, 0 * distances], support, 0.04)
    assert distances[information.argmax()] == pytest.approx(support.radii[0], abs=0.2)
    assert information.max() > 0.15
    assert information[0] < information.max() / 2
    assert information[distances >= 2].max() < 1e-3


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_elbow_finds_equidistant_blobs(count):
    rng = np.random.default_rng(0)
    x, _ = blobs(np.eye(count) * 5, 15, rng)
    assert len(elbow_clusters(x, 2, 5, rng)) == count


def test_one_point_clusters_and_repeated_points_give_finite_information():
    for x in (np.zeros((1, 2)), np.zeros((6, 2)), np.eye(3)[:, :2]):
        support = support_of(x, elbow_clusters(x, 2, 5, np.random.default_rng(0)))
        assert np.isfinite(mutual_information(np.eye(2), support, 0.04)).all()
