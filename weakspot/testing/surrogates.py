"""What every surrogate must do, whoever wrote it."""

import numpy as np
import pytest

from orchestrator.strategies.surrogates import Architecture, fit_surrogate

X = np.random.default_rng(0).random((300, 3))


def truth(x):
    return 500 + 40 * (np.sin(3 * x[:, 0]) + x[:, 1] ** 2)


class SurrogateContract:
    """Tests that a surrogate learns a smooth function in any units, follows its seed, and copes with odd data.

    Attributes:
        name: Its name in the entry-point group `weakspot.surrogates`.
    """

    name: str
    _fitted: dict[str, object] = {}

    def fit(self, x, y, epochs=Architecture.epochs):
        return fit_surrogate(self.name, x, y, np.random.default_rng(0), Architecture(epochs=epochs))

    @pytest.fixture
    def fitted(self):
        if self.name not in self._fitted:
            self._fitted[self.name] = self.fit(X[:80], truth(X[:80]))
        return self._fitted[self.name]

    def test_predicts_held_out_scenarios_in_the_users_units(self, fitted):
        expected, (mean, sd) = truth(X[80:]), fitted.predict(X[80:])
        assert mean.shape == sd.shape == expected.shape and (sd >= 0).all()
        for predicted in (fitted.mean(X[80:]), mean):
            assert np.sqrt(np.mean((predicted - expected) ** 2)) < 0.35 * expected.std()

    def test_the_gradient_is_the_slope_of_the_mean(self, fitted):
        steps = 1e-3 * np.eye(3)
        slopes = np.stack([(fitted.mean(X[:9] + h) - fitted.mean(X[:9] - h)) / 2e-3 for h in steps], axis=1)
        np.testing.assert_allclose(fitted.gradient(X[:9]), slopes, atol=0.2)

    def test_draws_scatter_as_widely_as_predicted(self, fitted):
        draws = fitted.sample(np.repeat(X[-1:], 2000, axis=0), np.random.default_rng(0))
        assert draws.std() == pytest.approx(fitted.predict(X[-1:])[1][0], rel=0.5, abs=1e-4)

    def test_a_seed_reproduces_the_fit(self):
        first, second = (self.fit(X[:20], truth(X[:20]), 30).predict(X) for _ in range(2))
        np.testing.assert_array_equal(first, second)

    @pytest.mark.parametrize("count", [1, 10])
    def test_survives_constant_scores(self, count):
        mean, sd = self.fit(X[:count], np.full(count, 7.0), 200).predict(X[:count])
        np.testing.assert_allclose(mean, 7, atol=1)
        assert np.isfinite(sd).all()

    def test_survives_replicates_with_different_scores(self):
        x = np.repeat(X[:5], 2, axis=0)
        assert np.isfinite(self.fit(x, truth(x) + np.tile([-1.0, 1.0], 5), 30).predict(X[:20])).all()
