"""The proxy and the simulated target: one ManiSkill2 scene, with two looks."""

import importlib
import runpy
from typing import Any

import numpy as np

from .imaging import DirtyCamera, expose, keep_strip, run_folder
from .kinds import failure_kind
from .layout import INSTRUCTION, Image
from .policy import LocateAndGrasp

MAX_STEPS = 120  # of 0.1 s
FRAME_EVERY = 6
PROXY_LOOK = {"table": (0.66, 0.55, 0.42), "light": (0.6, 0.6, 0.6)}
TARGET_LOOK = {"table": (0.62, 0.53, 0.44), "light": (0.6, 0.56, 0.5)}


def load_policy(reference: str | None, options: dict[str, Any]) -> Any:
    if reference is None:
        return LocateAndGrasp(**options)
    source, _, name = reference.rpartition(":")
    names = runpy.run_path(source) if source.endswith(".py") else vars(importlib.import_module(source))
    if name not in names:
        raise ValueError(f"options.policy: {source} defines no {name!r}; write it as file.py:Class")
    return names[name](**options)


def make_scene(look: dict[str, Any]) -> Any:
    try:
        from .scene import LiftCan

        return LiftCan(**look)
    except (
        ImportError,
        AttributeError,
        OSError,
    ) as error:  # PyOpenGL raises the second where OSMesa is missing
        raise RuntimeError(
            f"the scene did not start ({error}). "
            "Run `weakspot prepare manipulation`, and install libosmesa6, libgl1, libglib2.0-0 and libvulkan1"
        ) from None


class Proxy:
    """`policy` names a class with `reset(instruction)`, whose instances are called with (image, instruction)."""

    look = PROXY_LOOK

    def __init__(self, policy: str | None = None, policy_options: dict[str, Any] | None = None) -> None:
        self._policy = load_policy(policy, policy_options or {})
        self._scene = make_scene(self.look)

    def camera(self, seed: int) -> Any:
        return lambda image: image

    def __call__(self, scenario: dict[str, Any], seed: int) -> dict[str, bool | str]:
        scene, camera, bystander = self._scene, self.camera(seed), self.camera(seed)

        def see(through: Any) -> Image:
            return through(expose(scene.photograph(), scenario["brightness"], scenario["contrast"]))

        scene.begin(scenario, seed)
        self._policy.reset(INSTRUCTION)
        frames, planned, grasps, lifted = [], list[np.ndarray](), [], False
        for step in range(MAX_STEPS):
            if (
                run_folder() and not step % FRAME_EVERY
            ):  # with noise of its own, so that keeping frames changes no run
                frames.append(see(bystander))
            if not planned:
                if (actions := self._policy(see(camera), INSTRUCTION)) is None:
                    break
                planned = list(_checked(actions))
            info = scene.act(planned.pop(0))
            grasps.append(info["grasped"])
            if lifted := info["success"]:
                break
        if not lifted and frames:
            keep_strip([*frames, see(bystander)])
        result: dict[str, bool | str] = {"missed": not lifted, "grasped": any(grasps)}
        if not lifted:
            result["kind"] = failure_kind(grasps)
        return result

    def close(self) -> None:
        self._scene.close()


class SimulatedTarget(Proxy):
    look = TARGET_LOOK

    def camera(self, seed: int) -> Any:
        return DirtyCamera(seed)


def _checked(actions: Any) -> np.ndarray:
    rows = np.atleast_2d(np.asarray(actions, dtype=float))
    if rows.ndim != 2 or rows.shape[1] != 7 or not len(rows) or not np.isfinite(rows).all():
        raise ValueError(
            f"the policy must return 7 finite numbers, rows of them, or None; it returned {actions!r:.80}"
        )
    return rows
