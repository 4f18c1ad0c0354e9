"""Traffic as arrays. A *box* is the row (x, y, heading, speed, length, width), about its centre, in SI units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

X, Y, HEADING, SPEED, LENGTH, WIDTH = range(6)
STEP = 0.1  # seconds
FAILURE_TTC = 0.3
TTC_CAP = 3.0  # nuPlan looks this far ahead, and gives infinity where it finds no collision

# As shares of a vehicle's length: those of nuPlan's Chrysler Pacifica.
WHEELBASE = 3.089 / 5.176
CENTRE_TO_REAR_AXLE = 1.461 / 5.176


@dataclass(frozen=True)
class Drive:
    """At `times` (t,), the `ego`'s boxes (t, 6) and the `others`' (t, n, 6), which are NaN while one is absent."""

    times: np.ndarray
    ego: np.ndarray
    others: np.ndarray


def direction(boxes: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(boxes[..., HEADING]), np.sin(boxes[..., HEADING])], axis=-1)


def corners(boxes: np.ndarray) -> np.ndarray:
    """(..., 4, 2): front left, rear left, rear right, front right."""
    forward = direction(boxes)
    along = forward * boxes[..., LENGTH, None] / 2
    across = forward[..., ::-1] * [-1, 1] * boxes[..., WIDTH, None] / 2
    offsets = np.stack([along + across, across - along, -along - across, along - across], axis=-2)
    return boxes[..., None, :2] + offsets


def outlines(boxes: np.ndarray) -> np.ndarray:
    return shapely.polygons(corners(boxes))


def rear_axle(boxes: np.ndarray) -> np.ndarray:
    return boxes[..., :2] - direction(boxes) * boxes[..., LENGTH, None] * CENTRE_TO_REAR_AXLE


def seen_from(box: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far ahead of the box's centre, and how far to its left, the points (..., 2) lie."""
    offset, forward = points - box[..., :2], direction(box)
    return (offset * forward).sum(-1), forward[..., 0] * offset[..., 1] - forward[..., 1] * offset[..., 0]


def wrapped(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def nearest_ahead(
    ego: np.ndarray, others: np.ndarray, *, next_lane: bool = False
) -> tuple[int, float] | None:
    """Of the others (n, 6) wholly ahead and going the ego's way: the nearest one's index, and the gap to it."""
    ahead, left = seen_from(ego, others[:, :2])
    gaps = ahead - (ego[LENGTH] + others[:, LENGTH]) / 2
    clear = np.abs(left) - (ego[WIDTH] + others[:, WIDTH]) / 2
    in_lane = (clear >= 0) & (clear < 3) if next_lane else clear < 0
    same_way = np.abs(wrapped(others[:, HEADING] - ego[HEADING])) < np.pi / 4
    found = np.flatnonzero(in_lane & same_way & (gaps > 0))
    if not len(found):
        return None
    nearest = int(found[gaps[found].argmin()])
    return nearest, float(gaps[nearest])


def run_result(min_ttc: float) -> dict[str, float | str]:
    """What every system returns. A time of 0 is a collision that is the ego's fault."""
    result: dict[str, float | str] = {"min_ttc": min_ttc, "collided": min_ttc == 0}
    if min_ttc < FAILURE_TTC:
        result["kind"] = "collision" if min_ttc == 0 else "near_miss"
    return result
