"""How well a search did. Scores y are severities, so higher is worse."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.scenarios.domain import Bools, Floats, Ints

_ROWS_AT_ONCE = 1024


def mean_pairwise_distance(x: Floats) -> float:
    """The mean Euclidean distance between two different rows of x (n, d); 0 for fewer than two."""
    if len(x) < 2:
        return 0.0
    total = sum(cdist(x[start : start + _ROWS_AT_ONCE], x).sum() for start in range(0, len(x), _ROWS_AT_ONCE))
    return float(total / (len(x) * (len(x) - 1)))


def cumulative_average(y: Floats) -> Floats:
    """The mean score (n,) after each run."""
    return np.cumsum(y) / np.arange(1, len(y) + 1)


def cumulative_coverage(x: Floats, failed: Bools) -> Floats:
    """The mean pairwise distance (n,) among the failures found after each run.

    That follows the paper's words. Its formula sums squared distances and divides by the number of runs.
    """
    failures = x[failed]
    added = np.zeros(len(x))
    added[failed] = [
        np.linalg.norm(failures[:place] - new, axis=1).sum() for place, new in enumerate(failures)
    ]
    found = np.cumsum(failed)
    return np.cumsum(added) / np.maximum(found * (found - 1) / 2, 1)


def positive_samples(y: Floats, thresholds: Sequence[float]) -> Floats:
    """The share of the runs that fail at each threshold, as in the paper's tables."""
    return (y[:, None] >= np.asarray(thresholds)).sum(0) / max(len(y), 1)


def surrogate_accuracy(predicted: Floats, y: Floats, thresholds: Sequence[float]) -> Floats:
    """At each threshold, the share of held-out scenarios whose predicted score is on the right side of it."""
    levels = np.asarray(thresholds)
    return ((predicted[:, None] >= levels) == (y[:, None] >= levels)).mean(0)


def failure_cells(failures: Floats, count: int = 20) -> Floats:
    """The centres (at most `count`, d) of k-means cells over all the true failures (n, d)."""
    from sklearn.cluster import KMeans  # slow to import, and the driver needs only the functions above

    distinct = np.unique(failures, axis=0)
    if len(distinct) <= count:
        return distinct
    return KMeans(count, n_init=10, random_state=0).fit(failures).cluster_centers_


def cumulative_cells_hit(x: Floats, failed: Bools, centres: Floats) -> Ints:
    """How many cells (n,) hold a found failure after each run."""
    failures, opened = np.flatnonzero(failed), np.zeros(len(x), dtype=np.int64)
    if len(failures) and len(centres):
        opened[failures[np.unique(cdist(x[failures], centres).argmin(1), return_index=True)[1]]] = 1
    return np.cumsum(opened)


def share_missed_by_proxy(failed: Bools, paired: Bools, flagged: Bools) -> float | None:
    """Of the failures that the proxy ran too (`paired`), the share that it passes, if there are any."""
    judged = flagged[failed & paired]
    return float(np.mean(~judged)) if len(judged) else None
