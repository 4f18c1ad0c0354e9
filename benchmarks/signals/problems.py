"""Systems that take signals. Settings are chosen on the FMU and on highway-env, and never on the transmission."""

import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks import suite
from benchmarks.signals.transmission import SECONDS, Transmission

System = Callable[..., dict[str, Any]]
_EXAMPLE = suite.HERE.parent / "examples/fmu"


@dataclass(frozen=True)
class Driven:
    name: str
    space: Mapping[str, dict[str, Any]]
    formula: str
    target: System
    proxy: System | None = None

    def campaign(self, runs: int, seed: int, proxy_runs: int = 0) -> dict[str, Any]:
        code = {"python": "signals/problems.py:Driven"}  # `systems` stand in
        table = {
            "name": self.name,
            "seed": seed,
            "failure": {"holds": self.formula},
            "space": dict(self.space),
        }
        table |= {"target": code | {"runs": runs, "repeatable": True}, "search": {}}
        return table | ({"proxy": code | {"runs": proxy_runs}} if proxy_runs else {})


def _signal(low: float, high: float, points: int, duration: float, **more: Any) -> dict[str, Any]:
    return {"low": float(low), "high": float(high), "points": points, "duration": float(duration), **more}


@cache
def _built_fmu() -> TemporaryDirectory[str]:
    folder = TemporaryDirectory()
    command = [
        sys.executable,
        "-m",
        "pythonfmu",
        "build",
        "-f",
        _EXAMPLE / "cruise_model.py",
        "-d",
        folder.name,
    ]
    subprocess.run(command, check=True, capture_output=True)
    return folder


def cruise(scenario: Mapping[str, Any], seed: int = 0, step: float = 0.1) -> dict[str, Any]:
    from examples.fmu.systems import simulate

    return simulate(scenario, step, str(Path(_built_fmu().name, "Cruise.fmu")))


def following(
    scenario: Mapping[str, Any], seed: int = 0, hertz: int = 10, lag: float = 0.5
) -> dict[str, Any]:
    """highway-env's IDM driver follows a car whose acceleration is the signal `lead`."""
    from highway_env.road.road import Road, RoadNetwork
    from highway_env.vehicle.behavior import IDMVehicle
    from highway_env.vehicle.kinematics import Vehicle

    road, dt = Road(RoadNetwork.straight_road_network(lanes=1, speed_limit=40)), 1 / hertz
    ego = IDMVehicle(road, [0, 0], speed=25, target_speed=33)
    lead = Vehicle(road, [scenario["gap"] + ego.LENGTH, 0], speed=25)
    times, accel, rows = np.arange(15 * hertz + 1) * dt, 0.0, []
    for time, pedal in zip(
        times, np.interp(times, scenario["lead"]["time"], scenario["lead"]["value"]), strict=True
    ):
        rows.append((time, lead.position[0] - ego.position[0] - ego.LENGTH, lead.speed, accel))
        accel += (max(ego.acceleration(ego, lead), -4.5) - accel) * dt / (lag + dt)
        for car, rate in ((ego, accel), (lead, pedal)):
            car.speed = max(car.speed + rate * dt, 0)
            car.position[0] += car.speed * dt
    return {
        "trace": dict(zip(("time", "gap", "lead_speed", "accel"), np.array(rows).T.tolist(), strict=True))
    }


_WIND = {"mass": {"low": 1200.0, "high": 2600.0}, "wind": _signal(-15, 25, 7, 30, nominal=0.0)}
_LEAD = {"gap": {"low": 35.0, "high": 60.0}, "lead": _signal(-6, 2, 5, 15, interpolation="step", nominal=0.0)}
_ROUGH = partial(following, hertz=4, lag=0.2)
TUNING = (
    Driven("fmu, swing", _WIND, "always (error < 0.92)", cruise),
    Driven(
        "fmu, weak force", _WIND, "(always (abs(force) < 600)) implies (always (abs(error) < 0.8))", cruise
    ),
    Driven("highway, crash", _LEAD, "always (gap > -3.2)", following),
    Driven("highway, never slow", _LEAD, "(always (lead_speed > 12)) implies (always (gap > 23))", following),
)
MAPPED = (
    Driven("fmu", _WIND, "always (error > -0.65)", cruise, partial(cruise, step=0.5)),
    Driven("highway-env", _LEAD, "always (gap > 2.5)", following, _ROUGH),
)

_PEDALS = {
    "throttle": _signal(0, 100, 6, SECONDS, interpolation="step"),
    "brake": _signal(0, 325, 6, SECONDS, interpolation="step"),
}
_AT6 = "(always[0,30] (rpm < 3000)) implies (always[0,{}] (speed < {}))"
ARCH_COMP = {
    "AT1": "always[0,20] (speed < 120)",
    "AT2": "always[0,10] (rpm < 4750)",
    "AT6a": _AT6.format(4, 35),
    "AT6b": _AT6.format(8, 50),
    "AT6c": _AT6.format(20, 65),
}


@cache
def problem_named(name: str, data: Path | None) -> Driven:
    if name not in ARCH_COMP:
        return next(each for each in (*TUNING, *MAPPED) if each.name == name)
    if data is None:
        raise SystemExit("The transmission needs --data, the folder that holds transmission/.")
    return Driven(name, _PEDALS, ARCH_COMP[name], Transmission(data))
