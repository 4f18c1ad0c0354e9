import numpy as np

from weakspot.plugins import Surrogate

RIDGE = 1e-4


def terms(x):
    return np.column_stack([np.ones(len(x)), x - 0.5, (x - 0.5) ** 2])


class Quadratic(Surrogate):
    """A response surface: ridge regression on each input and its square."""

    def __init__(self, x, y, rng):
        self.centre, self.scale = y.mean(), np.ptp(y) or 1.0
        design, scaled = terms(x), (y - self.centre) / self.scale
        self.covariance = np.linalg.inv(design.T @ design + RIDGE * np.eye(design.shape[1]))
        self.weights = self.covariance @ design.T @ scaled
        self.noise = max(np.std(scaled - design @ self.weights), 0.01)

    def predict(self, x):
        design = terms(x)
        leverage = np.sum(design @ self.covariance * design, axis=1)
        return self.centre + self.scale * (design @ self.weights), self.scale * self.noise * np.sqrt(
            1 + leverage
        )
