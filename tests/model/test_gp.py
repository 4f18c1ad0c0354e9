import numpy as np
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from orchestrator.model.gp import (
    Kernel,
    Posterior,
    fit_kernels,
    negative_log_evidence,
    subsample_keeping_worst,
)

RNG = np.random.default_rng(0)
X = RNG.random((40, 3))
Y = np.sin(6 * X[:, 0]) + 0.05 * RNG.normal(size=40)
ALL = np.ones(40, dtype=bool)
KERNEL = Kernel(np.array([0.3, 1.0, 2.0]), 1.5, 0.01)


def test_the_posterior_matches_scikit_learn():
    reference = GaussianProcessRegressor(1.5 * Matern(KERNEL.lengths, nu=2.5), alpha=0.01, optimizer=None)
    mean, sd = reference.fit(X[:30], Y[:30]).predict(X[30:], return_std=True)
    np.testing.assert_allclose(Posterior(KERNEL, X[:30], Y[:30]).predict(X[30:]), [mean, sd**2], atol=1e-7)


def test_leaving_one_out_matches_refitting():
    refitted = Posterior(KERNEL, X[1:], Y[1:]).predict(X[:1])[0]
    np.testing.assert_allclose(Posterior(KERNEL, X, Y).leave_one_out()[:1], refitted)


def test_the_evidence_s_gradient_matches_finite_differences():
    logs, masks = np.random.default_rng(1).normal(-0.5, 0.5, (2, 5)), [ALL, X[:, 1] > 0.5]
    numeric = approx_fprime(
        logs.ravel(), lambda v: negative_log_evidence(v.reshape(2, 5), X, Y, masks)[0], 1e-6
    )
    np.testing.assert_allclose(negative_log_evidence(logs, X, Y, masks)[1].ravel(), numeric, atol=1e-3)


def test_the_fit_finds_the_dimension_that_matters():
    [kernel] = fit_kernels(X, Y, [ALL])
    assert kernel.lengths[0] < kernel.lengths[1:].min() / 5


def test_a_subsample_keeps_the_worst_results_and_spans_the_rest():
    y = np.random.default_rng(0).permutation(1000).astype(float)
    kept = np.sort(y[subsample_keeping_worst(y, 30)])
    assert len(set(kept)) == 30
    assert kept[0] == 0
    assert list(kept[-10:]) == list(range(990, 1000))
