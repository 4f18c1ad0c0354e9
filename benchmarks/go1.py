"""A Unitree Go1 under MuJoCo Playground's walking policy, both read in place from a folder of public data.

It follows a command for 3 s with a payload, and is pushed from the side. The target acts 8 ms late,
on noisy readings. The proxy has neither.
"""

from collections.abc import Mapping
from pathlib import Path

import mujoco
import numpy as np

from benchmarks import suite
from benchmarks.causes import Number, Score
from benchmarks.closed_loop import Physics, Record, unrecorded
from orchestrator.bench.problem import Fresh, Problem
from orchestrator.errors import InputError

TABLE = suite.HERE / "tables/go1.csv"
SPACE = {
    "vx": Number(-1.5, 1.5, 0.5, "m/s"),
    "vy": Number(-0.8, 0.8, 0, "m/s"),
    "wz": Number(-1.2, 1.2, 0, "rad/s"),
    "push": Number(-150, 150, 0, "N"),
    "payload": Number(0, 6, 0, "kg"),
    "friction": Number(0.2, 1, 0.6),
    "lighting": Number(100, 1000, 500, "lx"),  # idle
}
SCORE = Score("tracking_error", "above", 0.3)
CONTROL_STEPS, SUBSTEPS, LATE_SUBSTEPS = 150, 5, 2
SETTLED, PUSHED = 25, range(60, 70)  # in control steps
# One deviation of each reading: velocity, gyro, gravity, joint angles and joint speeds.
NOISE = np.repeat([0.05, 0.1, 0.025, 0.015, 0.75], [3, 3, 3, 12, 12])


class Go1:
    def __init__(self, data: Path) -> None:
        folder = data / "go1" if (data / "go1").is_dir() else data
        if not all((folder / name).is_file() for name in ("robot.xml", "policy.npz")):
            raise InputError(
                f"{folder} lacks robot.xml or policy.npz. Give --data the folder that holds go1/."
            )
        self._model = mujoco.MjModel.from_xml_path(str(folder / "robot.xml"))
        self._trunk_mass = float(self._model.body("trunk").mass[0])
        model = self._model
        self._as_built = [
            part.copy()
            for part in (
                model.actuator_gainprm,
                model.actuator_biasprm,
                model.dof_damping,
                model.dof_frictionloss,
            )
        ]
        self._trunk_centre = float(model.body("trunk").ipos[0])
        with np.load(folder / "policy.npz") as saved:
            self._policy = dict(saved)

    def target(self, scenario: Mapping[str, float], seed: int = 0) -> dict[str, float]:
        return {SCORE.metric: self.walk(scenario, {"delay": LATE_SUBSTEPS}, np.random.default_rng(seed))}

    def proxy(self, scenario: Mapping[str, float], seed: int = 0) -> dict[str, float]:
        return {SCORE.metric: self.walk(scenario, {}, None)}

    def _act(self, observation: np.ndarray) -> np.ndarray:
        policy = self._policy
        hidden = ((observation - policy["mean"]) * policy["scale"]).astype(policy["w0"].dtype)
        for layer in range(3):
            hidden = hidden @ policy[f"w{layer}"] + policy[f"b{layer}"]
            hidden *= (1 + np.tanh(hidden / 2)) / 2  # swish
        return np.tanh(hidden @ policy["w3"] + policy["b3"])

    def _build(self, physics: Physics) -> None:
        model, (gains, biases, damping, friction) = self._model, self._as_built
        model.actuator_gainprm[:], model.actuator_biasprm[:] = (
            a * physics.get("gain", 1) for a in (gains, biases)
        )
        model.dof_damping[:] = damping * physics.get("damping", 1)
        model.dof_frictionloss[6:] = friction[6:] + physics.get("joint_friction", 0)
        model.body("trunk").ipos[0] = self._trunk_centre + physics.get("balance", 0)

    def walk(
        self,
        scenario: Mapping[str, float],
        physics: Physics,
        rng: np.random.Generator | None,
        record: Record = unrecorded,
    ) -> float:
        """The root mean square of the velocity's error, in m/s. With `rng` its readings are noisy."""
        self._build(physics)
        model, state = self._model, mujoco.MjData(self._model)
        model.body("trunk").mass[0] = self._trunk_mass + scenario["payload"]
        model.geom("floor").friction[0] = scenario["friction"]
        mujoco.mj_setConst(model, state)
        mujoco.mj_resetDataKeyframe(model, state, model.key("home").id)
        mujoco.mj_forward(model, state)
        home, command = state.qpos[7:].copy(), np.array([scenario[name] for name in ("vx", "vy", "wz")])
        velocity, gyro = state.sensor("local_linvel").data, state.sensor("gyro").data
        action, errors = np.zeros(12), []
        for step in range(CONTROL_STEPS):
            gravity = -state.site("imu").xmat[6:]
            readings = np.concatenate([velocity, gyro, gravity, state.qpos[7:] - home, state.qvel[6:]])
            if rng:
                readings += NOISE * rng.standard_normal(len(NOISE))
            action = self._act(np.concatenate([readings, action, command]))
            state.body("trunk").xfrc_applied[1] = scenario["push"] * (step in PUSHED)
            for substep in range(SUBSTEPS):
                if substep == physics.get("delay", 0):
                    state.ctrl = home + 0.5 * action
                mujoco.mj_step(model, state)
            errors.append(np.sum((velocity[:2] - command[:2]) ** 2))
            forward, sideways, _ = velocity - np.r_[command[:2], 0]
            height, effort = state.qpos[2], np.abs(state.actuator_force).mean()
            record(0.02, forward=forward, sideways=sideways, pitch=gravity[0], height=height, effort=effort)
        return float(np.sqrt(np.mean(errors[SETTLED:])))


def go1_problem(data: Path) -> Problem:
    """Its fresh scenarios are those of tables/go1.csv."""
    robot = Go1(data)
    # The methods stand in for `python`. Naming this file makes a change to it start new trials.
    loaded = suite.campaign_of(
        {
            "name": "go1",
            "failure": {"metric": SCORE.metric, SCORE.side: SCORE.limit},
            "space": {name: parameter.table() for name, parameter in SPACE.items()},
            "proxy": {"python": "go1.py:Go1", "runs": 300},
            "target": {"python": "go1.py:Go1", "runs": 60, "repeatable": True},
        }
    )

    def sample_fresh() -> Fresh:
        rows = np.genfromtxt(TABLE, delimiter=",", names=True)
        return Fresh(loaded.domain.encode({name: rows[name] for name in SPACE}), rows[SCORE.metric][:, None])

    return Problem(loaded, {"target": robot.target, "proxy": robot.proxy}, sample_fresh=sample_fresh)
