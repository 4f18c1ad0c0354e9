"""The proxy (open ground) and the simulated target (a walled arena, on a less ideal robot)."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from .arena import Arena
from .episode import Episode, run_episode
from .policy import load_policy
from .robot import GO2, Physics, Robot
from .score import FAILURE_ERROR, command_of, run_result

TARGET_PHYSICS = Physics(friction=0.5, payload=2.0, lag=0.015, torque=0.7)


def _result(episode: Episode) -> dict[str, float | str]:
    return run_result(episode.error, stopped=episode.ending == "stopped", fell=episode.ending == "fell")


def _with_options(physics: Physics, options: Mapping[str, float]) -> Physics:
    if unknown := sorted(options.keys() - vars(physics).keys()):
        raise ValueError(f"unknown option {unknown[0]}; those for the physics are {', '.join(vars(physics))}")
    return replace(physics, **options)


class Proxy:
    def __init__(self, mjcf: str | None = None, policy: str | None = None, **physics: float) -> None:
        self._robot = Robot(mjcf or GO2, _with_options(Physics(), physics))
        self._policy = load_policy(policy)

    def __call__(self, scenario: Mapping[str, float]) -> dict[str, float | str]:
        return _result(run_episode(self._robot, self._policy, command_of(scenario)))


class SimulatedTarget:
    def __init__(
        self, mjcf: str | None = None, policy: str | None = None, arena: float = Arena.side, **physics: float
    ) -> None:
        self._arena = Arena(arena)
        self._robot = Robot(mjcf or GO2, _with_options(TARGET_PHYSICS, physics), self._arena.walls)
        self._policy = load_policy(policy)

    def __call__(self, scenario: Mapping[str, float], seed: int) -> dict[str, float | str]:
        surroundings = self._arena.surroundings(np.random.default_rng(seed))
        episode = run_episode(self._robot, self._policy, command_of(scenario), surroundings)
        if episode.error >= FAILURE_ERROR and (folder := os.environ.get("WEAKSPOT_RUN_DIR")):
            from .picture import save_path  # keeps matplotlib out of the proxy's workers

            save_path(episode, self._arena, Path(folder) / "path.png")
        return _result(episode)
