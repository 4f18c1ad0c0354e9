import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from orchestrator.strategies.scout import beta, mu_cv


@given(st.integers(0, 999), st.integers(2, 12), st.integers(1, 25))
def test_mu_cv_matches_the_formula_term_by_term(seed, n, k):
    rng = np.random.default_rng(seed)
    proxy = rng.normal(3, 2, (3, n + k, 1))
    predicted = proxy[:, :n, 0] + rng.normal(size=(3, n))
    for got, y_r, y_s in zip(
        mu_cv(predicted, proxy, beta(predicted, proxy)),
        predicted.tolist(),
        proxy[..., 0].tolist(),
        strict=True,
    ):
        b = k / (k + n) * statistics.covariance(y_r, y_s[:n]) / statistics.variance(y_s)
        paired = sum(r - b * s for r, s in zip(y_r, y_s[:n], strict=True)) / n
        assert got == pytest.approx(paired + sum(b * s for s in y_s[n:]) / k)


def test_the_vector_beta_minimises_the_estimate_s_variance():
    rng = np.random.default_rng(0)
    n, k = 20_000, 40_000
    proxy = rng.normal(size=(1, n + k, 2)) @ np.array([[1, 0.6], [0, 1.0]])
    predicted = proxy[:, :n] @ [0.8, -0.5] + rng.normal(size=(1, n))

    def variance(b):
        return np.var(predicted[0] - proxy[0, :n] @ b) + n / k * np.var(proxy[0, n:] @ b)

    np.testing.assert_allclose(beta(predicted, proxy)[0], minimize(variance, [0, 0]).x, atol=0.02)


def test_a_constant_proxy_gets_no_weight_and_a_tiny_one_keeps_its_own():
    rng = np.random.default_rng(0)
    useful = rng.normal(size=(4, 30, 1))
    predicted = useful[:, :10, 0]
    both = beta(predicted, np.concatenate([np.full_like(useful, 0.1), 1e-9 * useful], axis=2))
    np.testing.assert_array_equal(both[:, 0], 0)
    np.testing.assert_allclose(1e-9 * both[:, 1:], beta(predicted, useful))


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_the_proxy_lowers_the_variance_but_cannot_move_the_mean(rho):
    rng = np.random.default_rng(0)
    n, k, repeats = 10, 20, 40_000
    shared = rng.normal(size=(repeats, n + k))
    predicted = 0.2 + rho * shared[:, :n] + np.sqrt(1 - rho**2) * rng.normal(size=(repeats, n))
    alarming_proxy = 100 + shared[..., None]
    estimates = mu_cv(predicted, alarming_proxy, np.full((repeats, 1), k / (n + k) * rho))
    assert estimates.mean() == pytest.approx(0.2, abs=0.01)
    assert estimates.var() == pytest.approx((1 - rho**2 * k / (n + k)) / n, rel=0.03)
