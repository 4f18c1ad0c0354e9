"""Small closed-loop simulators that step many scenarios at once, so that a proxy can have 100,000 runs.

Each proxy is good: it has the target's equations, with physics that are a little off, and no noise.
`benchmarks.calibration` uses them too. It records their signals, and gives each target an effect that its proxy lacks.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.causes import Columns, Number, Score

Physics = Mapping[str, float]
GRAVITY = 9.81
Record = Callable[..., None]  # takes a step's length, and the signals after it as keywords


def unrecorded(dt: float, **signals: np.ndarray) -> None:
    pass


@dataclass(frozen=True)
class Simulated:
    name: str
    space: Mapping[str, Number]
    score: Score
    simulate: Callable[..., np.ndarray]
    target_physics: Physics
    proxy_physics: Physics

    def campaign(self, target_runs: int, proxy_runs: int) -> dict[str, Any]:
        return {
            "name": self.name,
            "failure": {"metric": self.score.metric, self.score.side: self.score.limit},
            "space": {name: parameter.table() for name, parameter in self.space.items()},
            "proxy": {"runs": proxy_runs, "vectorized": 4096},
            "target": {"runs": target_runs, "repeatable": True},
            "search": {"initial": 10, "batch": 5},
        }

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        return {name: parameter.draw(count, rng) for name, parameter in self.space.items()}

    def target_values(self, columns: Columns, rng: np.random.Generator) -> np.ndarray:
        return self.simulate(columns, self.target_physics, rng)

    def target(self, scenario: Mapping[str, Any], seed: int = 0) -> dict[str, float]:
        columns = {name: np.array([value]) for name, value in scenario.items()}
        return {self.score.metric: float(self.target_values(columns, np.random.default_rng(seed))[0])}

    def proxy(self, scenarios: Columns, seed: Any = 0) -> dict[str, np.ndarray]:
        return {self.score.metric: self.simulate(scenarios, self.proxy_physics, np.random.default_rng(0))}


def emergency_stop(
    x: Columns, physics: Physics, rng: np.random.Generator, record: Record = unrecorded
) -> np.ndarray:
    """The least gap to a car that brakes ahead. It is 0 after a crash."""
    dt, speed, gap = 0.05, x["speed"].copy(), x["gap"].copy()
    lead, braking, least = x["speed"] * x["lead_share"], np.zeros(len(gap)), gap.copy()
    grip = physics["grip"] * x["friction"] * GRAVITY / (1 + 0.15 * x["load"]) + GRAVITY * x["slope"] / 100
    for _ in range(160):
        seen = gap + physics["noise"] * rng.standard_normal(len(gap))
        faded = grip * (1 - physics.get("fade", 0) * x["load"] * (x["speed"] ** 2 - speed**2) / 1000)
        wanted = np.clip(speed**2 / (2 * np.maximum(seen - 4 + lead**2 / 10, 0.5)), 0, faded)
        braking += (wanted * (wanted > 2.5) - braking) * dt / (physics["lag"] + dt)
        speed, lead = np.maximum(speed - braking * dt, 0), np.maximum(lead - x["lead_braking"] * dt, 0)
        gap = gap + (lead - speed) * dt
        least = np.minimum(least, gap)
        record(dt, gap=gap, speed=speed, braking=braking)
    return np.maximum(least, 0)


def gust(x: Columns, physics: Physics, rng: np.random.Generator, record: Record = unrecorded) -> np.ndarray:
    """How far a gust pushes a hovering drone. Its tilt is limited, and follows the controller with a lag."""
    dt, (place, speed, tilt, farthest) = 0.04, np.zeros((4, len(x["wind"])))
    most = np.sqrt((physics["thrust"] * (0.8 + 0.2 * x["battery"]) / (1 + x["payload"])) ** 2 - 1).clip(
        0, 0.7
    )
    for step in range(150):
        wind = x["wind"] + x["gust"] * np.sin(2 * np.pi * step * dt / x["period"])
        wind *= 1 + physics.get("shear", 0) * (x["altitude"] - 20) / 30
        seen = place + physics["noise"] * rng.standard_normal(len(place))
        tilt += (np.clip(-0.5 * seen - 0.25 * speed, -most, most) - tilt) * dt / (physics["lag"] + dt)
        speed += (
            GRAVITY * tilt + physics["drag"] * (wind - speed) * abs(wind - speed) / (1 + x["payload"])
        ) * dt
        place += speed * dt
        farthest = np.maximum(farthest, abs(place))
        record(dt, place=place, speed=speed, tilt=tilt)
    return farthest


_STOP = {
    "speed": Number(10, 35, 18, "m/s"),
    "gap": Number(15, 70, 50, "m"),
    "lead_share": Number(0.7, 1.1, 1),
    "lead_braking": Number(2, 8, 3, "m/s²"),
    "friction": Number(0.5, 1, 0.9),
    "load": Number(0, 1, 0.3),
    "slope": Number(-8, 8, 0, "%"),
}
_STOP_PHYSICS = {"grip": 0.95, "lag": 0.3, "noise": 0.2}, {"grip": 1.0, "lag": 0.22, "noise": 0}


def _crashes(
    x: Columns, physics: Physics, rng: np.random.Generator, record: Record = unrecorded
) -> np.ndarray:
    return (emergency_stop(x, physics, rng) <= 0).astype(float)


TUNING = (
    Simulated("stop", _STOP, Score("least_gap", "below", 2.0), emergency_stop, *_STOP_PHYSICS),
    Simulated("crash", _STOP, Score("crashed", "above", 0.5), _crashes, *_STOP_PHYSICS),
    Simulated(
        "gust",
        {
            "wind": Number(0, 10, 3, "m/s"),
            "gust": Number(0, 6, 1, "m/s"),
            "period": Number(1, 6, 4, "s"),
            "payload": Number(0, 0.5, 0.1, "kg"),
            "battery": Number(0, 1, 0.8),
            "altitude": Number(5, 50, 20, "m"),
        },
        Score("drift", "above", 1.2),
        gust,
        {"thrust": 1.95, "lag": 0.24, "drag": 0.033, "noise": 0.03},
        {"thrust": 2.0, "lag": 0.18, "drag": 0.03, "noise": 0},
    ),
)


# Held out: no setting is chosen on these. Their physics were fixed by `agreement` alone.


def cart_pole(
    x: Columns, physics: Physics, rng: np.random.Generator, record: Record = unrecorded
) -> np.ndarray:
    """1 where Gymnasium ends the episode within 3 s, as the pole has fallen or the cart has left its track."""
    from gymnasium.envs.classic_control.cartpole import CartPoleVectorEnv

    count = len(x["angle"])
    env = CartPoleVectorEnv(count)
    env.reset(seed=0)
    env.length, env.masspole = physics["length"] * x["half_length"], x["pole_mass"]
    env.total_mass, env.polemass_length = env.masscart + env.masspole, env.masspole * env.length
    env.force_mag = physics["motor"] * x["force"]
    env.state = np.stack([x["place"], x["speed"], np.radians(x["angle"]), np.zeros(count)])
    ended = np.zeros(count, dtype=bool)
    for _ in range(150):
        seen = env.state + physics["noise"] * rng.standard_normal((4, count))
        seen[2] += physics.get("glare", 0) * np.maximum(x["lighting"] - 700, 0) / 300
        seen[2] += physics.get("bias", 0)
        ended |= env.step((np.array([0.03, 0.08, 1, 0.25]) @ seen > 0).astype(np.int64))[2]
    return ended.astype(float)


def pendulum(
    x: Columns, physics: Physics, rng: np.random.Generator, record: Record = unrecorded
) -> np.ndarray:
    """The largest angle, in degrees, of Gymnasium's pendulum, which a weak motor holds upright against a shaking."""
    from gymnasium.envs.classic_control.pendulum import PendulumEnv

    env, count = PendulumEnv(), len(x["mass"])  # its step is plain NumPy, so it takes arrays
    env.m, env.l, env.max_torque = x["mass"], physics["stretch"] * x["length"], np.inf
    env.state = np.stack([np.radians(x["angle"]), np.zeros(count)])
    torque, largest = np.zeros((2, count))
    for step in range(100):
        angle, rate = env.state + physics["noise"] * rng.standard_normal((2, count))
        wanted = np.clip(-14 * angle - 2.5 * rate, -physics["motor"], physics["motor"])
        torque += (wanted - torque) * env.dt / (physics["lag"] + env.dt)
        slip = 1 - physics.get("slip", 0) * np.maximum(x["humidity"] - 60, 0) / 30  # of a damp belt
        env.step((slip * torque + x["shaking"] * np.sin(2 * np.pi * x["frequency"] * step * env.dt))[None])
        largest = np.maximum(largest, abs(env.state[0]))
        record(env.dt, angle=env.state[0].clip(-np.pi, np.pi), torque=torque)
    return np.degrees(np.minimum(largest, np.pi))


def bend(x: Columns, physics: Physics, rng: np.random.Generator, record: Record = unrecorded) -> np.ndarray:
    """How far a car strays from its lane's centre as it enters a bend. Its tyres saturate, and its steering lags."""
    dt, offset, (drift, turning, farthest) = 0.04, x["offset"].copy(), np.zeros((3, len(x["speed"])))
    grip = physics["grip"] * x["friction"] * GRAVITY
    for step in range(150):
        needed = x["speed"] ** 2 / x["radius"] * np.clip(step * dt * x["speed"] / x["transition"], 0, 1)
        seen = offset + physics["noise"] * rng.standard_normal(len(offset))
        wanted = 0.8 * needed + 1.5 * seen + 1.8 * drift
        wanted /= 1 + physics.get("understeer", 0) * (x["speed"] / 30) ** 2 * x["fuel"] / 60
        turning += (grip * np.tanh(wanted / grip) - turning) * dt / (physics["lag"] + dt)
        drift += (needed - turning - GRAVITY * x["banking"] / 100) * dt
        offset += drift * dt
        farthest = np.maximum(farthest, abs(offset))
        record(dt, offset=offset.clip(-10, 10), turning=turning)
    return np.minimum(farthest, 10)


def crane(x: Columns, physics: Physics, rng: np.random.Generator, record: Record = unrecorded) -> np.ndarray:
    """How far a crane's load still swings from its goal in the last 3 s of 14. The trolley damps the swing."""
    dt, (place, speed, push, angle, rate, farthest) = 0.05, np.zeros((6, len(x["rope"])))
    rope, most = x["rope"] + physics["sling"], physics["motor"] / (1 + x["load"] / 10)
    for step in range(280):
        seen = angle + physics["noise"] * rng.standard_normal(len(angle))
        wanted = np.clip(0.7 * (x["distance"] - place), -x["top_speed"], x["top_speed"])
        push += (np.clip(2 * (wanted - speed) + 6 * seen, -most, most) - push) * dt / (physics["lag"] + dt)
        stiff = physics.get("grease", 0) * np.maximum(15 - x["temperature"], 0) / 25  # in the cold
        speed += (push - stiff * speed) * dt
        place += speed * dt
        wind = 0.002 * x["wind"] * abs(x["wind"]) / x["load"]
        rate += ((wind - push) * np.cos(angle) - GRAVITY * np.sin(angle)) / rope * dt
        angle += rate * dt
        record(dt, place=place, speed=speed, angle=angle)
        if step >= 220:
            farthest = np.maximum(farthest, abs(place + rope * np.sin(angle) - x["distance"]))
    return farthest


HELD_OUT = (
    Simulated(
        "cart-pole",
        {
            "angle": Number(-11, 11, 0, "°"),
            "place": Number(-2, 2, 0, "m"),
            "speed": Number(-1, 1, 0, "m/s"),
            "half_length": Number(0.3, 1.2, 0.5, "m"),
            "pole_mass": Number(0.05, 0.6, 0.1, "kg"),
            "force": Number(2, 10, 8, "N"),
            "lighting": Number(100, 1000, 500, "lx"),
        },
        Score("ended", "above", 0.5),
        cart_pole,
        {"length": 0.85, "motor": 0.9, "noise": 0.005},
        {"length": 1.0, "motor": 1.0, "noise": 0},
    ),
    Simulated(
        "pendulum",
        {
            "angle": Number(-18, 18, 0, "°"),
            "mass": Number(0.6, 1.4, 1, "kg"),
            "length": Number(0.7, 1.3, 1, "m"),
            "shaking": Number(0, 1.5, 0.3, "N m"),
            "frequency": Number(0.2, 2, 1, "Hz"),
            "humidity": Number(20, 90, 50, "%"),
        },
        Score("largest_angle", "above", 20),
        pendulum,
        {"stretch": 1.06, "motor": 2.0, "lag": 0.015, "noise": 0.015},
        {"stretch": 1.0, "motor": 2.0, "lag": 0.03, "noise": 0},
    ),
    Simulated(
        "bend",
        {
            "speed": Number(12, 30, 20, "m/s"),
            "radius": Number(100, 400, 300, "m"),
            "transition": Number(10, 80, 50, "m"),
            "friction": Number(0.4, 1, 0.9),
            "banking": Number(-4, 6, 2, "%"),
            "offset": Number(-0.5, 0.5, 0, "m"),
            "fuel": Number(5, 60, 30, "l"),
        },
        Score("offset_peak", "above", 0.9),
        bend,
        {"grip": 1.18, "lag": 0.29, "noise": 0.1},
        {"grip": 1.0, "lag": 0.2, "noise": 0},
    ),
    Simulated(
        "crane",
        {
            "distance": Number(2, 9, 5, "m"),
            "rope": Number(2, 12, 5, "m"),
            "load": Number(1, 10, 3, "t"),
            "top_speed": Number(1, 2.5, 1.5, "m/s"),
            "wind": Number(-10, 10, 0, "m/s"),
            "temperature": Number(-10, 35, 15, "°C"),
        },
        Score("miss", "above", 0.7),
        crane,
        {"sling": 0, "motor": 1.1, "lag": 0.2, "noise": 0.01},
        {"sling": 0.4, "motor": 1.2, "lag": 0.15, "noise": 0},
    ),
)
PROBLEMS = {problem.name: problem for problem in (*TUNING, *HELD_OUT)}


def agreement(problem: Simulated, count: int = 20_000) -> dict[str, float]:
    """The share that fails; the proxy's recall and precision; and the share of failures that fail a second time."""
    rng = np.random.default_rng(1)
    columns = problem.draw(count, rng)
    failed, again = (problem.score.fails(problem.target_values(columns, rng)) for _ in range(2))
    flagged = problem.score.fails(problem.proxy(columns)[problem.score.metric])
    return {
        "failing": float(failed.mean()),
        "recall": float(flagged[failed].mean()),
        "precision": float(failed[flagged].mean()),
        "fails again": float(again[failed].mean()),
    }
