"""What a real Go2's odometry says about one walk: when it began, when it is over, and whether to believe it."""

from __future__ import annotations  # sport_mode.py imports this on Python 3.8

import math
from typing import NamedTuple

import numpy as np

from .score import EPISODE_SECONDS

FALLEN_TILT = math.radians(60)
# A standing robot's sway and drift must not be taken for the start of a walk.
MOVED_METRES = 0.1
MOVED_RADIANS = 0.15
PROGRESS_METRES = 0.03
RESPONSE_SECONDS = 0.5  # a delay up to this is the gait's own, and is scored
START_SECONDS = 10.0
FROZEN_SECONDS = 0.3
SWAY_RADIANS = 0.01  # a body that turns or rocks this much cannot keep its position to the last digit


class State(NamedTuple):
    received: float
    position: complex  # x + iy, from the robot's odometry
    roll: float
    pitch: float
    yaw: float

    @property
    def fallen(self) -> bool:
        return max(abs(self.roll), abs(self.pitch)) > FALLEN_TILT


class Walk:
    """The states that arrive while one command (vx, vy, wz) is sent.

    `Move` reports success once it is sent, and the robot may ignore it for seconds. So the episode begins
    when the robot responds.
    """

    def __init__(self, command: np.ndarray, reach: float, first: State) -> None:
        self._speed, self._turn_rate = math.hypot(command[0], command[1]), abs(float(command[2]))
        self._reach = reach
        self._states = [first]
        self._last_progress = first  # the latest state that lay PROGRESS_METRES from the one before it
        self._began: float | None = None if command.any() else first.received

    def add(self, state: State) -> None:
        """Raises RuntimeError if the odometry has frozen."""
        if state.received <= self._states[-1].received:
            return
        self._states.append(state)
        if abs(state.position - self._last_progress.position) >= PROGRESS_METRES:
            self._last_progress = state
        if self._began is None and self._has_moved():
            self._began = self._onset()
        if not state.fallen and self._is_frozen():
            raise RuntimeError(
                "the robot's odometry is frozen, so the walk can't be measured; "
                "restart sport mode, then retry the run"
            )

    @property
    def at_reach(self) -> bool:
        """While the odometry shows no progress it may be wrong, so the robot is taken to move as commanded."""
        start, now = self._states[0].position, self._states[-1]
        distance, stalled = abs(now.position - start), now.received - self._last_progress.received
        if stalled > FROZEN_SECONDS:
            distance += self._speed * stalled
        return distance >= self._reach

    @property
    def over(self) -> bool:
        first, now = self._states[0], self._states[-1]
        end = first.received + START_SECONDS if self._began is None else self._began + EPISODE_SECONDS
        return now.received >= end or now.fallen or self.at_reach

    def episode(self) -> list[State]:
        """The states to score, at least two. Raises RuntimeError if the robot never moved."""
        if self._began is None:
            seconds = self._states[-1].received - self._states[0].received
            raise RuntimeError(
                f"the robot did not move in {seconds:.1f} s of Move commands, by its odometry; "
                "check that it walks by remote control, then retry the run"
            )
        start = max(place for place, state in enumerate(self._states[:-1]) if state.received <= self._began)
        return self._states[start:]

    def _has_moved(self) -> bool:
        first, now = self._states[0], self._states[-1]
        return (
            abs(now.position - first.position) >= min(MOVED_METRES, self._reach)
            or _angle_between(now.yaw, first.yaw) >= MOVED_RADIANS
            or now.fallen
        )

    def _onset(self) -> float:
        """When the motion that has just been seen began: at the first command, unless that was ignored."""
        first, now = self._states[0], self._states[-1]
        seconds_to_show = 1 / max(self._speed / MOVED_METRES, self._turn_rate / MOVED_RADIANS)
        onset = now.received - seconds_to_show
        return onset if onset > first.received + RESPONSE_SECONDS else first.received

    def _is_frozen(self) -> bool:
        """Whether the position has repeated exactly for FROZEN_SECONDS, in a way that standing doesn't explain."""
        now, sway = self._states[-1], 0.0
        for state in reversed(self._states):
            if state.position != now.position:
                return False
            angles = (state.roll, now.roll), (state.pitch, now.pitch), (state.yaw, now.yaw)
            sway = max(sway, *(_angle_between(*pair) for pair in angles))
            if now.received - state.received >= FROZEN_SECONDS:
                # A live IMU has noise even on a robot that stands still.
                return sway == 0 or (self._speed > 0 and sway >= SWAY_RADIANS)
        return False


def _angle_between(a: float, b: float) -> float:
    return abs(math.remainder(a - b, math.tau))


def body_velocities(states: list[State]) -> tuple[np.ndarray, np.ndarray]:
    """Times (n,) and body-frame velocities (n, 3).

    They come from the odometry's pose, since the SDK does not say which frame its `velocity` is in.
    """
    times = np.array([state.received - states[0].received for state in states])
    positions = np.array([state.position for state in states])
    yaws = np.array([state.yaw for state in states])
    linear = np.gradient(positions, times) * np.exp(-1j * yaws)
    return times, np.column_stack([linear.real, linear.imag, np.gradient(np.unwrap(yaws), times)])
