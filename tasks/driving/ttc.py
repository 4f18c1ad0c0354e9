"""Time to collision, by the rules of nuPlan's metric.

At each step all keep their speed and heading. The time to collision is the first multiple of 0.1 s at which the ego's
box touches another, or the metric's horizon of 3 s, where the devkit gives infinity. Only vehicles within 30° of
straight ahead count; between lanes or in a junction, all but those behind. On CommonRoad, a junction is wherever
lanes overlap.

A collision that is the ego's fault gives 0. Being hit from behind, while standing, or from the side within its own
lane is not its fault. A vehicle that was hit is ignored from then on.
"""

import numpy as np
import shapely

from .scene import (
    LENGTH,
    SPEED,
    STEP,
    TTC_CAP,
    WIDTH,
    Drive,
    corners,
    direction,
    outlines,
    rear_axle,
)

AHEAD, BEHIND = np.radians(30), np.radians(150)  # bearings from the ego's rear axle
STANDING, STANDING_IN_COLLISION = 0.005, 0.05  # m/s
_LOOKAHEAD = np.arange(1, round(TTC_CAP / STEP)) * STEP


def times_to_collision(drive: Drive, in_one_lane: np.ndarray, in_junction: np.ndarray) -> np.ndarray:
    """One for each step (t,): 0 in a collision that is the ego's fault, and the cap with no collision course."""
    found = np.full(len(drive.times), TTC_CAP)
    hit_before = np.zeros(drive.others.shape[1], dtype=bool)
    for step, ego in enumerate(drive.ego):
        present = np.flatnonzero(np.isfinite(drive.others[step, :, 0]) & ~hit_before)
        others = drive.others[step, present]
        bearings = _bearings(ego, others)
        hit = _overlap(ego, others)
        hit_before[present[hit]] = True
        if hit.any() and _at_fault(ego, others[hit], bearings[hit], in_one_lane[step]):
            found[step] = 0.0
        elif ego[SPEED] > STANDING:
            beside_counts = in_junction[step] or not in_one_lane[step]
            watched = bearings <= BEHIND if beside_counts else bearings < AHEAD
            found[step] = _first_contact(ego, others[watched & ~hit])
    return found


def _bearings(ego: np.ndarray, others: np.ndarray) -> np.ndarray:
    offsets, (cos, sin) = others[:, :2] - rear_axle(ego), direction(ego)
    return np.abs(np.arctan2(offsets @ [-sin, cos], offsets @ [cos, sin]))


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For boxes (..., 6) that broadcast. Polygons are made only of those that are close."""
    first, second = np.broadcast_arrays(first, second)
    reach = sum(np.hypot(boxes[..., LENGTH], boxes[..., WIDTH]) for boxes in (first, second)) / 2
    close = np.linalg.norm(first[..., :2] - second[..., :2], axis=-1) <= reach
    overlap = np.zeros_like(close)
    if close.any():
        overlap[close] = shapely.intersects(outlines(first[close]), outlines(second[close]))
    return overlap


def _at_fault(ego: np.ndarray, hit: np.ndarray, bearings: np.ndarray, in_one_lane: bool) -> bool:
    if ego[SPEED] <= STANDING_IN_COLLISION:
        return False
    head_on = shapely.intersects(shapely.linestrings(corners(ego)[[0, 3]]), outlines(hit))
    standing = hit[:, SPEED] <= STANDING_IN_COLLISION
    return bool((standing | ((bearings <= BEHIND) & (head_on | (not in_one_lane)))).any())


def _coasting(boxes: np.ndarray) -> np.ndarray:
    """The boxes (n, 6) at each look-ahead time (k, n, 6), keeping speed and heading."""
    future = np.repeat(boxes[None], len(_LOOKAHEAD), axis=0)
    future[..., :2] += _LOOKAHEAD[:, None, None] * direction(boxes) * boxes[:, SPEED, None]
    return future


def _first_contact(ego: np.ndarray, others: np.ndarray) -> float:
    touching = _overlap(_coasting(ego[None]), _coasting(others)).any(axis=1)
    return round(float(_LOOKAHEAD[touching.argmax()]), 1) if touching.any() else TTC_CAP
