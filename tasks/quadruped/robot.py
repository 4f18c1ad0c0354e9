"""A Go2 in MuJoCo: its model, its joint servos and what its sensors read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np

GO2 = Path(__file__).with_name("go2.xml")
JOINTS = [f"{leg}_{part}_joint" for leg in ("FL", "FR", "RL", "RR") for part in ("hip", "thigh", "calf")]
STANDING_ANGLES = np.tile([0.0, 0.8, -1.6], 4)
STANDING_HEIGHT = 0.32
CONTROL_SECONDS = 0.02
PHYSICS_STEPS = 4
SETTLING_SECONDS = 0.3
FALLEN_HEIGHT = 0.13
FALLEN_TILT = math.radians(60)
_FREE = int(mujoco.mjtJoint.mjJNT_FREE)
_SOLID = {"contype": 0, "conaffinity": 1, "condim": 3}

Pose = tuple[float, float, float]  # x, y, heading
Box = tuple[Sequence[float], Sequence[float]]  # centre, half sizes


@dataclass(frozen=True)
class Physics:
    """What may differ between two builds of the same robot. The defaults are the proxy's."""

    kp: float = 60.0
    kd: float = 1.5
    friction: float = 0.8
    payload: float = 0.0
    lag: float = 0.0
    torque: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int | float) or not 0 <= value < math.inf:
                raise ValueError(f"the option {name} must be a number, 0 or more; got {value!r}")
        if not (self.kp and self.torque):
            raise ValueError("the options kp and torque must be above 0")


class Robot:
    def __init__(self, mjcf: str | Path, physics: Physics, walls: Sequence[Box] = ()) -> None:
        try:
            self.model = _build(Path(mjcf), physics, walls)
        except ValueError as error:
            raise ValueError(f"cannot use the MJCF {mjcf}: {error}") from None
        self.data = mujoco.MjData(self.model)
        joints = [self.model.joint(name) for name in JOINTS]
        self._angles = np.array([joint.qposadr[0] for joint in joints])
        self._speeds = np.array([joint.dofadr[0] for joint in joints])
        trunk = self.model.body(self.model.body_rootid[joints[0].bodyid[0]])
        # Views into the simulator's state, which stay valid across resets.
        self._position, self._quaternion = np.split(self.data.joint(trunk.jntadr[0]).qpos, [3])
        self._linear, self._angular = np.split(self.data.joint(trunk.jntadr[0]).qvel, [3])
        self._warnings = self.data.warning.number
        self._rotation = np.eye(3)

    def reset(self, pose: Pose) -> None:
        """Leaves the robot standing at `pose`, settled on its feet."""
        x, y, heading = pose
        mujoco.mj_resetData(self.model, self.data)
        self._position[:] = x, y, STANDING_HEIGHT
        self._quaternion[:] = math.cos(heading / 2), 0, 0, math.sin(heading / 2)
        self.data.qpos[self._angles] = STANDING_ANGLES
        self.data.act[:] = STANDING_ANGLES[: self.model.na]
        for _ in range(round(SETTLING_SECONDS / CONTROL_SECONDS)):
            self.step(STANDING_ANGLES)

    def step(self, angles: np.ndarray) -> None:
        """Servos towards 12 joint angles for one control period."""
        self.data.ctrl = angles
        mujoco.mj_step(self.model, self.data, PHYSICS_STEPS)
        # On a blow-up, a huge input or too many contacts, MuJoCo warns and goes on. That would pass for a result.
        if self._warnings.any():
            raise RuntimeError("the simulation became unstable; check the MJCF, the policy, kp and kd")
        mujoco.mju_quat2Mat(self._rotation.ravel(), self._quaternion)

    def sense(self) -> dict[str, np.ndarray]:
        """Exact readings; the vectors are in the body frame."""
        return {
            "linear_velocity": self._linear @ self._rotation,
            "angular_velocity": self._angular.copy(),
            "gravity": -self._rotation[2],
            "joint_angles": self.data.qpos[self._angles],
            "joint_velocities": self.data.qvel[self._speeds],
        }

    @property
    def pose(self) -> Pose:
        return self._position[0], self._position[1], math.atan2(self._rotation[1, 0], self._rotation[0, 0])

    @property
    def fallen(self) -> bool:
        return bool(self._position[2] < FALLEN_HEIGHT or self._rotation[2, 2] < math.cos(FALLEN_TILT))


def _build(mjcf: Path, physics: Physics, walls: Sequence[Box]) -> mujoco.MjModel:
    if not mjcf.is_file():
        raise ValueError(f"no such file in {Path.cwd()}")
    spec = mujoco.MjSpec.from_file(str(mjcf))
    if missing := [name for name in JOINTS if spec.joint(name) is None]:
        raise ValueError(f"it has no joint named {', '.join(missing)}")
    original = spec.compile()
    trunk = int(original.body_rootid[original.joint(JOINTS[0]).bodyid[0]])
    if not original.body_jntnum[trunk] or original.jnt_type[original.body_jntadr[trunk]] != _FREE:
        raise ValueError("the robot's trunk needs a free joint")

    spec.option.timestep = CONTROL_SECONDS / PHYSICS_STEPS
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    # Keyframes and sensors may refer to the actuators that the servos replace.
    for element in [*spec.keys, *spec.sensors, *spec.actuators]:
        spec.delete(element)
    for name in JOINTS:
        _add_servo(spec, name, physics, physics.torque * _peak_torque(original, name))
    if physics.payload:
        box = mujoco.mjtGeom.mjGEOM_BOX
        load = spec.bodies[trunk].add_body(pos=[0, 0, 0.09])
        load.add_geom(type=box, size=[0.1, 0.06, 0.03], mass=physics.payload, contype=0, conaffinity=0)
    if mujoco.mjtGeom.mjGEOM_PLANE not in original.geom_type:
        spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1], **_SOLID)
    for centre, size in walls:
        spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, pos=centre, size=size, **_SOLID)
    model = spec.compile()
    model.geom_friction[:, 0] = physics.friction
    return model


def _peak_torque(model: mujoco.MjModel, name: str) -> float:
    """An MJCF may state a torque limit on the joint, on an actuator's force or on a motor's input."""
    joint = model.joint(name).id
    limits = [model.jnt_actfrcrange[joint, 1]]
    for actuator in np.flatnonzero(model.actuator_trnid[:, 0] == joint):
        gear = abs(model.actuator_gear[actuator, 0])
        limits.append(gear * model.actuator_forcerange[actuator, 1])
        if model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_NONE:
            limits.append(gear * model.actuator_ctrlrange[actuator, 1])
    if not any(limits):
        raise ValueError(f"{name} has no torque limit; set its actuatorfrcrange")
    return float(min(limit for limit in limits if limit))


def _add_servo(spec: mujoco.MjSpec, joint: str, physics: Physics, limit: float) -> None:
    servo = spec.add_actuator(target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT, forcerange=[-limit, limit])
    servo.set_to_position(kp=physics.kp, kv=physics.kd, timeconst=physics.lag)
    servo.ctrllimited, servo.forcelimited = False, True
    servo.gear[0] = 1
