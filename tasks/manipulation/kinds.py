"""How an attempt to lift the can went wrong."""

from collections.abc import Sequence


def failure_kind(grasps: Sequence[bool]) -> str:
    """`grasps` says, for each step of a failed run, whether the gripper held the can."""
    if not any(grasps):
        return "no_grasp"
    return "not_lifted" if grasps[-1] else "lost_grip"
