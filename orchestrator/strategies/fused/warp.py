"""The scale on which the model sees the target's scores."""

from typing import NamedTuple

import numpy as np

from orchestrator.domain import Floats
from orchestrator.surrogates.base import location_and_scale

# A search's results are worse than the domain's, so the prior mean of 0 is put under theirs.
_RESULTS_MEAN = 1.0


class Warped(NamedTuple):
    z: Floats
    """The scores (n,)."""
    search_threshold: float
    """The threshold, moved to within reach of the scores. It ranks scenarios, and gives no true chance."""
    threshold: float | None
    """Where failure begins. None if the scores don't vary, as nothing then says how far away that is."""


def warp(y: Floats, threshold: float) -> Warped:
    """Scores (n,) and the threshold, with unit spread: linear near the threshold, logarithmic far from it."""
    centre, scale = location_and_scale(y)
    values, failed = y / scale - centre / scale, y >= threshold
    mixed = failed.any() and not failed.all()
    edge = float(np.clip(float(threshold) / scale - centre / scale, -1e6, 1e6))
    if not len(y) or values.std() < 0.5:  # they are equal, or differ only by rounding
        if not mixed:
            return Warped(np.zeros(len(y)), -1.0 if failed.any() else 2.0, None)
        values, edge = np.where(failed, 2.0, 0.0), 1.0
    level, distinct = edge, len(np.unique(values))
    if mixed and distinct <= 4:
        level = (values[failed].min() + values[~failed].max()) / 2  # verdicts: the edge lies between them
        if distinct < len(y) or threshold in y:  # otherwise they may just be a continuous score's first few
            edge = level
    gap = values - level
    width = np.median(np.abs(gap)) + 1e-3
    z = np.arcsinh(gap / width)
    mean, spread = z.mean(), z.std()
    z = (z - mean) / spread
    # A threshold far beyond the results would send the search to the corners, where doubt is greatest.
    within_reach = float(np.clip(-mean / spread, z.min() - 1.5, z.max() + 1))
    true = float((np.arcsinh((edge - level) / width) - mean) / spread)
    return Warped(z + _RESULTS_MEAN, within_reach + _RESULTS_MEAN, true + _RESULTS_MEAN)
