"""Scores a real robot's velocity log, as the simulation is scored."""

from collections.abc import Mapping, Sequence

import numpy as np

from .score import AXES, EPISODE_SECONDS, GAIT_SECONDS, command_of, gait_averaged, run_result, tracking_error

COLUMNS = ("time", *AXES)
LONGEST_GAP = GAIT_SECONDS / 2
END_TOLERANCE = 0.1
# Above anything a Go2 does in this task, in m/s or rad/s: the log is in other units.
IMPLAUSIBLE_SPEED = 10.0
# The norm of (vx, vy, wz) over a gait cycle. A robot has stopped if it was above the one and ends below the other.
WALKING_SPEED, STANDING_SPEED = 0.2, 0.05


def assess_trace(
    scenario: Mapping[str, float], table: Mapping[str, Sequence[float]]
) -> dict[str, float | str]:
    """The score, and what went wrong. Velocities don't show a fall: only the optional column `fell` does."""
    score = score_trace(scenario, table)
    times, velocities = _episode(table)
    fell = any(flag > 0 for flag in table.get("fell", [])[: len(times)])
    result = run_result(score, stopped=not fell and _came_to_rest(times, velocities), fell=fell)
    if "fell" not in table:
        del result["fell"]
    return result


def score_trace(scenario: Mapping[str, float], table: Mapping[str, Sequence[float]]) -> float:
    """The tracking error of a log whose first row is the moment the command was given."""
    return tracking_error(command_of(scenario), *_episode(table))


def _came_to_rest(times: np.ndarray, velocities: np.ndarray) -> bool:
    speeds = np.linalg.norm(gait_averaged(times, velocities), axis=1)
    return bool(speeds.max() > WALKING_SPEED and speeds[-1] < STANDING_SPEED)


def _episode(table: Mapping[str, Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """The episode's times (n,), from 0, and velocities (n, 3)."""
    log = _read_columns(table)
    times = log[:, 0] - log[0, 0]
    _check_order(times)
    rows = np.searchsorted(times, EPISODE_SECONDS) + 1
    times, velocities = times[:rows], log[:rows, 1:]
    _check_coverage(times)
    _check_velocities(velocities)
    if times[-1] < EPISODE_SECONDS:
        times, velocities = np.append(times, EPISODE_SECONDS), np.vstack([velocities, velocities[-1]])
    return times, velocities


def _read_columns(table: Mapping[str, Sequence[float]]) -> np.ndarray:
    if missing := [name for name in COLUMNS if name not in table]:
        raise ValueError(
            f"the log has no column {', '.join(missing)}; it needs {', '.join(COLUMNS)} "
            f"and has {', '.join(table) or 'none'}"
        )
    if len({len(table[name]) for name in COLUMNS}) > 1:
        raise ValueError(f"the log's columns {', '.join(COLUMNS)} differ in length; fill in the empty cells")
    if len(table["time"]) == 0:
        raise ValueError("the log has no rows")
    try:
        log = np.array([table[name] for name in COLUMNS], dtype=float).T
    except (TypeError, ValueError) as error:
        raise ValueError(f"the log's columns {', '.join(COLUMNS)} must hold numbers: {error}") from None
    for row, column in np.argwhere(~np.isfinite(log))[:1]:
        raise ValueError(
            f"sample {row + 1} of the log has no finite {COLUMNS[column]}; fix or delete that row"
        )
    return log


def _check_order(times: np.ndarray) -> None:
    for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise ValueError(
            f"time does not increase at sample {row + 2} of the log; keep one run to a file, in time order"
        )


def _check_coverage(times: np.ndarray) -> None:
    gaps = np.diff(times)
    for row in np.flatnonzero(gaps > LONGEST_GAP + 1e-6)[:1]:
        raise ValueError(
            f"time jumps by {gaps[row]:g} at sample {row + 2} of the log; "
            f"give time in seconds, with a sample at least every {LONGEST_GAP:g} s"
        )
    if times[-1] < EPISODE_SECONDS - END_TOLERANCE - 1e-6:
        raise ValueError(
            f"the log covers {times[-1]:.2f} s of the {EPISODE_SECONDS:g} s episode; "
            "keep logging after the robot stops, or add rows of zero velocity"
        )


def _check_velocities(velocities: np.ndarray) -> None:
    for row, column in np.argwhere(np.abs(velocities) > IMPLAUSIBLE_SPEED)[:1]:
        raise ValueError(
            f"{AXES[column]} is {velocities[row, column]:g} at sample {row + 1} of the log; "
            "give vx and vy in m/s and wz in rad/s"
        )
