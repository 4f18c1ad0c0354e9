"""The scenarios that a failure may be shrunk to next."""

import numpy as np

from orchestrator.domain import Domain, Points

COUNT = 1500
MIN_GAIN = 0.005  # in distance from nominal; a smaller step is worth no target run


def milder_than(domain: Domain, current: Points, taken: Points, rng: np.random.Generator) -> Points:
    """Valid scenarios that are not taken, and are nearer to nominal than the one in `current`."""

    def usable(points: Points) -> Points:
        gains = domain.distance_from_nominal(current) - domain.distance_from_nominal(points)
        return points[gains >= MIN_GAIN].without(taken)

    if domain.has_rows:
        assert domain.members is not None
        rows = usable(domain.members)
        return rows[np.argsort(domain.changes(rows, current.x[0]).sum(axis=1), kind="stable")[:COUNT]]
    points, valid = _towards_nominal(domain, current, rng)
    if valid.mean() > 0.05:
        return usable(points[valid])
    # Constraints such as a fixed sum forbid moving parameters one by one, but allow a blend of valid scenarios.
    others = domain.draw(COUNT, rng)
    shares = rng.random((len(others), 1))
    blends, blend_is_valid = domain.snap(current.x + shares * (others.x - current.x))
    return usable(Points.join([points[valid], blends[blend_is_valid]]))


def _towards_nominal(domain: Domain, current: Points, rng: np.random.Generator) -> tuple[Points, np.ndarray]:
    """Each parameter is reset, kept, or moved part of the way. How many are reset varies between candidates."""
    shape = (COUNT, len(domain.features))
    reset_share, moved_share = rng.random((2, COUNT, 1))
    moved = np.where(rng.random(shape) < moved_share, rng.random(shape) * rng.random((COUNT, 1)) ** 0.5, 0.0)
    progress = np.where(rng.random(shape) < reset_share, 1.0, moved)
    widths = [feature.columns.stop - feature.columns.start for feature in domain.features]
    return domain.snap(current.x + np.repeat(progress, widths, axis=1) * (domain.nominal_x - current.x))
