"""k-means, seeded by a generator and safe on repeated points."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from orchestrator.scenarios.domain import Floats, Ints


def kmeans(x: Floats, count: int, rng: np.random.Generator, starts: int = 1) -> list[Ints]:
    """The places in x (n, d) of each of at most `count` clusters, none of them empty."""
    if count == 1:
        return [np.arange(len(x))]
    model = KMeans(min(count, len(x)), n_init=starts, random_state=int(rng.integers(2**31)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        labels = model.fit_predict(x)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
