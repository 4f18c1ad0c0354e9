"""The commands and the score that the simulated and the real robot share."""

from __future__ import annotations  # sport_mode.py imports this on Python 3.8

from collections.abc import Mapping

import numpy as np

AXES = ("vx", "vy", "wz")
COMMAND_LOW = np.array([-0.8, -0.8, -0.8])
COMMAND_HIGH = np.array([1.0, 0.8, 0.8])
EPISODE_SECONDS = 5.0
GAIT_SECONDS = 0.4
FAILURE_ERROR = 0.7


def command_of(scenario: Mapping[str, float]) -> np.ndarray:
    """The scenario as (vx, vy, wz), in m/s and rad/s."""
    try:
        command = np.array([float(scenario[axis]) for axis in AXES])
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"a scenario needs the numbers vx, vy and wz; got {dict(scenario)}") from None
    if not np.isfinite(command).all():
        raise ValueError(f"vx, vy and wz must be finite; got {dict(scenario)}")
    return command


def random_commands(rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, 3) commands, uniform over the task's ranges."""
    return rng.uniform(COMMAND_LOW, COMMAND_HIGH, (count, 3))


def tracking_error(
    command: np.ndarray, times: np.ndarray, velocities: np.ndarray, seconds: float = EPISODE_SECONDS
) -> float:
    """The episode's mean of ‖command − velocity‖, the velocity averaged over one gait cycle."""
    return float(np.linalg.norm(command - gait_averaged(times, velocities, seconds), axis=1).mean())


def gait_averaged(times: np.ndarray, velocities: np.ndarray, seconds: float = EPISODE_SECONDS) -> np.ndarray:
    """(250, 3) velocities, evenly spread over the episode, each averaged over one gait cycle.

    `times` (n,) rise from 0, evenly or not; `velocities` (n, 3) are in the body frame.
    After the last sample the robot counts as standing still.
    """
    steps = np.diff(times)[:, None] * (velocities[1:] + velocities[:-1]) / 2
    travelled = np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])
    centres = (np.arange(250) + 0.5) * seconds / 250
    starts = np.maximum(centres - GAIT_SECONDS / 2, 0)
    ends = np.minimum(centres + GAIT_SECONDS / 2, seconds)
    moved = [np.interp(ends, times, axis) - np.interp(starts, times, axis) for axis in travelled.T]
    return (np.array(moved) / (ends - starts)).T


def run_result(error: float, *, stopped: bool, fell: bool) -> dict[str, float | str]:
    """What every system returns. `kind` names the gravest thing that went wrong, if anything did."""
    result: dict[str, float | str] = {"score": error, "stopped": stopped, "fell": fell}
    if fell:
        result["kind"] = "fell"
    elif stopped:
        result["kind"] = "stopped"
    elif error >= FAILURE_ERROR:
        result["kind"] = "poor_tracking"
    return result
