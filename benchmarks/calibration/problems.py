"""Simulators whose proxies have uncertain values. Each target is noisy, and is played with three kinds of gap.

Settings are chosen on `TUNING` alone. The others' physics were fixed before any calibration was run on them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from benchmarks import closed_loop
from benchmarks.causes import Columns, Number, Score
from benchmarks.closed_loop import Physics, Record, unrecorded

Gap = Literal["both", "values", "effect"]
"""What sets the target apart: other values and an effect that the proxy lacks; values alone; or the effect alone."""

_STRONGER = 2.5  # the effect, where it is all of the gap


class Recorder:
    def __init__(self) -> None:
        self._steps: list[dict[str, Any]] = []
        self._dt = 0.0

    def __call__(self, dt: float, **signals: Any) -> None:
        self._dt = dt
        self._steps.append({name: np.array(values) for name, values in signals.items()})

    def result(self, metric: str, values: Any, run: Any = ...) -> dict[str, Any]:
        """`run` picks one out of several."""
        if not self._steps:
            return {metric: np.asarray(values)[run]}
        trace = {name: np.array([step[name] for step in self._steps]).T[run] for name in self._steps[0]}
        time = self._dt * np.arange(1, len(self._steps) + 1)
        return {metric: np.asarray(values)[run], "trace": {"time": time, **trace}}


@dataclass(frozen=True)
class Uncertain:
    name: str
    space: Mapping[str, Number]
    score: Score
    simulate: Callable[[Any, Physics, Any, Record], Any]
    values: Mapping[str, Number]
    truth: Physics  # of those values
    noise: float
    effect: Physics
    proxy_runs: int = 10_000
    vectorized: bool = True
    whole: tuple[str, ...] = ()  # the values that are whole numbers

    @property
    def nominal(self) -> dict[str, float]:
        return {name: value.nominal for name, value in self.values.items()}

    def with_true_nominal(self) -> "Uncertain":
        """For a gap that is the effect alone."""
        return replace(
            self, values={n: replace(value, nominal=self.truth[n]) for n, value in self.values.items()}
        )

    def physics(self, gap: Gap, seed: int) -> dict[str, float]:
        """The target's. With values alone, each seed draws them anew, from all over their ranges."""
        if gap == "values":
            rng = np.random.default_rng([seed, 29])
            drawn = {name: float(value.draw(1, rng)[0]) for name, value in self.values.items()}
            return {n: round(v) if n in self.whole else v for n, v in drawn.items()} | {"noise": self.noise}
        if gap == "effect":
            return {**self.truth, "noise": self.noise} | {n: _STRONGER * v for n, v in self.effect.items()}
        return {**self.truth, "noise": self.noise, **self.effect}

    def campaign(self, target_runs: int, proxy_runs: int, *, calibrated: bool) -> dict[str, Any]:
        code = {"python": "calibration/problems.py:Uncertain"}  # `systems` stand in
        proxy = code | {"runs": proxy_runs} | ({"vectorized": 4096} if self.vectorized else {})
        values = {n: value.table() | {"integer": n in self.whole} for n, value in self.values.items()}
        return {
            "name": self.name,
            "failure": {"metric": self.score.metric, self.score.side: self.score.limit},
            "space": {name: parameter.table() for name, parameter in self.space.items()},
            "proxy": proxy | ({"calibrate": values} if calibrated else {}),
            "target": code | {"runs": target_runs, "repeatable": True},
        }

    def run(self, scenario: Mapping[str, Any], physics: Physics, seed: int) -> dict[str, Any]:
        recorder, rng = Recorder(), np.random.default_rng(seed) if physics["noise"] else None
        if not self.vectorized:
            return recorder.result(self.score.metric, self.simulate(scenario, physics, rng, recorder))
        columns = {name: np.array([scenario[name]]) for name in self.space}
        return recorder.result(self.score.metric, self.simulate(columns, physics, rng, recorder), 0)

    def proxy(self, scenarios: Mapping[str, Any], seed: Any = 0) -> dict[str, Any]:
        physics = {name: scenarios.get(name, value) for name, value in self.nominal.items()} | {"noise": 0}
        if not self.vectorized:
            return self.run(scenarios, physics, 0)
        recorder = Recorder()
        return recorder.result(
            self.score.metric, self.simulate(scenarios, physics, np.random.default_rng(0), recorder)
        )

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        return {name: parameter.draw(count, rng) for name, parameter in self.space.items()}

    def scores(self, columns: Columns, physics: Physics, rng: np.random.Generator) -> np.ndarray:
        if self.vectorized:
            return self.simulate(columns, physics, rng, unrecorded)
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return np.array(
            [self.simulate(row, physics, rng if physics["noise"] else None, unrecorded) for row in rows]
        )


def _loop(name: str, values: Mapping[str, Number], truth: Physics, effect: Physics) -> Uncertain:
    loop = closed_loop.PROBLEMS[name]
    return Uncertain(
        name, loop.space, loop.score, loop.simulate, values, truth, loop.target_physics["noise"], effect
    )


_BRAKES = (
    {"grip": Number(0.6, 1.2, 1.0), "lag": Number(0, 0.8, 0.1, "s")},
    {"grip": 0.8, "lag": 0.45},
    {"fade": 0.15},
)
TUNING = (
    _loop("stop", *_BRAKES),
    _loop("crash", *_BRAKES),  # it says only whether the cars met
    _loop(
        "gust",
        {
            "thrust": Number(1.9, 2.4, 2.2),
            "lag": Number(0.05, 0.45, 0.1, "s"),
            "drag": Number(0.01, 0.05, 0.02),
        },
        {"thrust": 1.95, "lag": 0.26, "drag": 0.037},
        {"shear": 0.05},
    ),
)


def following(
    x: Mapping[str, float], physics: Physics, rng: np.random.Generator | None, record: Record
) -> float:
    """The least gap that highway-env's IDM driver keeps to a car that brakes. The target steps four times as finely."""
    from highway_env.road.road import Road, RoadNetwork
    from highway_env.vehicle.behavior import IDMVehicle
    from highway_env.vehicle.kinematics import Vehicle

    road, dt = Road(RoadNetwork.straight_road_network(lanes=1, speed_limit=40)), 0.05 if rng else 0.2
    ego = IDMVehicle(road, [0, 0], speed=x["speed"])
    seen = Vehicle(road, [0, 0])
    place, speed, accel, least = x["gap"] + ego.LENGTH, x["speed"] * x["lead_share"], 0.0, x["gap"]
    for step in range(round(10 / dt)):
        gap = place - ego.position[0] - ego.LENGTH
        noise = physics["noise"] * (1 + 4 * x["fog"]) * rng.standard_normal() if rng else 0.0
        seen.position[0], seen.speed = ego.position[0] + ego.LENGTH + gap * physics["radar"] + noise, speed
        wanted = ego.acceleration(ego, seen if step * dt >= physics.get("blind", 0) * x["fog"] else None)
        wanted = max(wanted, -physics["brakes"] * x["friction"])
        accel += (wanted - accel) * dt / (physics["lag"] + dt)
        ego.speed, speed = max(ego.speed + accel * dt, 0), max(speed - x["lead_braking"] * dt, 0)
        ego.position[0] += ego.speed * dt
        place += speed * dt
        least = min(least, gap)
        record(dt, gap=gap, speed=ego.speed, accel=accel)
    return least


HELD_OUT = (
    _loop(
        "bend",
        {"grip": Number(0.7, 1.4, 1.3), "lag": Number(0.05, 0.4, 0.1, "s")},
        {"grip": 1.05, "lag": 0.27},
        {"understeer": 0.1},
    ),
    _loop(
        "crane",
        {
            "sling": Number(0, 2, 1.2, "m"),
            "motor": Number(0.8, 1.8, 1.5),
            "lag": Number(0.02, 0.4, 0.08, "s"),
        },
        {"sling": 0.3, "motor": 1.1, "lag": 0.2},
        {"grease": 0.08},
    ),
    _loop(
        "pendulum",
        {
            "stretch": Number(0.8, 1.3, 0.9),
            "motor": Number(1.5, 3, 2.5, "N m"),
            "lag": Number(0, 0.08, 0.0, "s"),
        },
        {"stretch": 1.06, "motor": 2.0, "lag": 0.02},
        {"slip": 0.06},
    ),
    _loop(
        "cart-pole",  # it says only whether the episode ended
        {"length": Number(0.6, 1.5, 1.2), "motor": Number(0.6, 1.5, 1.3)},
        {"length": 0.85, "motor": 0.9},
        {"glare": 0.01},
    ),
    Uncertain(
        "highway-env",
        {
            "speed": Number(15, 32, 22, "m/s"),
            "gap": Number(25, 80, 50, "m"),
            "lead_share": Number(0.8, 1.1, 1),
            "lead_braking": Number(1, 6, 2, "m/s²"),
            "friction": Number(0.6, 1, 0.9),
            "fog": Number(0, 1, 0),
        },
        Score("least_gap", "below", 2.0),
        following,
        {"brakes": Number(4, 9, 8, "m/s²"), "lag": Number(0, 1, 0.1, "s"), "radar": Number(0.85, 1.2, 1)},
        {"brakes": 6.0, "lag": 0.5, "radar": 1.08},
        0.2,
        {"blind": 0.25},  # seconds until it sees the car in thick fog
        proxy_runs=1200,
        vectorized=False,
    ),
)


def go1(data: Path) -> Uncertain:
    from benchmarks.go1 import SCORE, SPACE, Go1  # it loads MuJoCo

    values = {
        "delay": Number(0, 4, 0, "steps of 4 ms"),
        "gain": Number(0.6, 1.2, 1),
        "damping": Number(0.5, 2.5, 1),
        "balance": Number(-0.05, 0.05, 0, "m"),
    }
    truth, effect = {"delay": 2, "gain": 0.8, "damping": 1.4, "balance": 0.02}, {"joint_friction": 0.3}
    return Uncertain("go1", SPACE, SCORE, Go1(data).walk, values, truth, 1.0, effect, 1200, False, ("delay",))


NAMES = {"tuning": [each.name for each in TUNING], "held-out": [*(each.name for each in HELD_OUT), "go1"]}


def problem_named(name: str, data: Path | None) -> Uncertain:
    if name != "go1":
        return next(each for each in (*TUNING, *HELD_OUT) if each.name == name)
    if data is None:
        raise SystemExit("The Go1 needs --data, the folder that holds go1/.")
    return go1(data)
