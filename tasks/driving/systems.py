"""The two systems on CommonRoad recordings. In both, the other traffic keeps to its log."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .hazards import Hazard
from .planner import Idm, Observation, Planner
from .plug_in import load_planner
from .recording import Recording
from .road import Road
from .scene import FAILURE_TTC, STEP, Drive, run_result
from .ttc import times_to_collision
from .vehicle import Bicycle, track


def rollout(logged: Drive, road: Road, planner: Planner) -> Drive:
    route, speed_limit = road.route(logged.ego)
    lanes = [lane.outline for lane in road.lanes]
    car = Bicycle(logged.ego[0])
    driven = [car.box]
    for time, others in zip(logged.times[:-1], logged.others, strict=False):
        present = others[np.isfinite(others[:, 0])]
        red = road.red_lights(round(time / STEP))
        seen = Observation(float(time), car.box.copy(), present, route.points.copy(), speed_limit, red, lanes)
        plan = np.asarray(planner(seen), dtype=float)
        if plan.shape[1:] != (4,) or not len(plan) or not np.isfinite(plan).all():
            raise ValueError(
                f"the planner must return finite rows of (x, y, heading, speed); it gave {plan!r:.80}"
            )
        car.step(*track(car.box, plan))
        driven.append(car.box)
    return replace(logged, ego=np.array(driven))


def measure(drive: Drive, road: Road) -> np.ndarray:
    return times_to_collision(drive, road.in_one_lane(drive.ego), road.in_junction(drive.ego))


class Playback:
    """The proxy: the ego does what its driver did."""

    def __init__(self, recordings: str = "recordings") -> None:
        self._folder = Path(recordings).resolve()
        if not self._folder.is_dir():
            raise ValueError(f"there is no folder {self._folder}; keep it beside the campaign file")
        self._recording = lru_cache(maxsize=32)(self._read)

    def _read(self, name: str) -> Recording:
        return Recording.from_json((self._folder / f"{name}.json").read_text())

    def _driven(self, logged: Drive, road: Road) -> Drive:
        return logged

    def __call__(self, scenario: Mapping[str, Any]) -> dict[str, float | str]:
        recording = self._recording(scenario["recording"])
        logged = recording.drive(int(scenario["vehicle"]), scenario["start"])
        logged = Hazard(scenario["hazard"], scenario["braking"]).applied(logged)
        drive = self._driven(logged, recording.road)
        ttc = measure(drive, recording.road)
        if ttc.min() < FAILURE_TTC and (folder := os.environ.get("WEAKSPOT_RUN_DIR")):
            from .picture import save_picture  # matplotlib is slow to load

            lanes = [lane.outline for lane in recording.road.lanes]
            save_picture(drive, ttc, logged.ego, lanes, scenario["id"], Path(folder))
        return run_result(ttc.min())


class Rollout(Playback):
    """The target: a planner drives the ego. A class is built anew for each run."""

    def __init__(self, recordings: str = "recordings", planner: str | None = None) -> None:
        super().__init__(recordings)
        self._planner = load_planner(planner) if planner else Idm

    def _driven(self, logged: Drive, road: Road) -> Drive:
        return rollout(logged, road, self._planner() if isinstance(self._planner, type) else self._planner)
