"""The sport-mode target, against a stand-in for the SDK that opens no socket and keeps its own clock."""

import ast
import cmath
import contextlib
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tasks.quadruped import sport_mode
from tasks.quadruped.sport_mode import SportTarget
from tasks.quadruped.trace import score_trace

SLOW_TURN = {"vx": 0.3, "vy": -0.2, "wz": 0.8}
FAST = {"vx": 1.0, "vy": 0.0, "wz": 0.0}
SPIN = {"vx": 0.0, "vy": 0.0, "wz": 0.8}
POSITION, WHOLE_POSE = slice(2), slice(5)


class StandIn:
    """A robot that tracks perfectly. It is the SDK's client and subscriber, and the `time` module."""

    def __init__(self):
        self.now, self.position, self.yaw, self.roll = 0.0, 4 + 2j, 2.5, 0.0
        self.velocity = (0.0, 0.0, 0.0)
        self.calls, self.codes, self.handler = [], {}, None
        self.silent = False
        self.obeys = lambda: True
        self.report = lambda pose: pose  # what the sensors make of (x, y, roll, pitch, yaw)
        self.timeout, self.timeouts, self.noise = None, {}, np.random.default_rng(0)
        self.after_a_second = lambda: None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        vx, vy, wz = self.velocity if self.obeys() else (0, 0, 0)
        self.position += complex(vx, vy) * cmath.exp(1j * (self.yaw + wz * seconds / 2)) * seconds
        self.yaw = math.remainder(self.yaw + wz * seconds, math.tau)
        self.now += seconds
        if self.now > 1:
            self.after_a_second()
        if not self.silent:
            pose = np.array([self.position.real, self.position.imag, self.roll, 0.0, self.yaw])
            x, y, *rpy = self.report(pose + self.noise.normal(0, 1e-6, 5)).tolist()
            self.handler(SimpleNamespace(position=[x, y, 0.3], imu_state=SimpleNamespace(rpy=rpy)))

    def freeze(self, after, fields, jitter=0.0):
        """From that time on, these fields of the pose keep their values."""
        kept = []

        def report(pose):
            if self.now >= after:
                kept.append(pose[fields].copy())
                pose[fields] = kept[0] + jitter * self.noise.normal(size=len(kept[0]))
            return pose

        self.report = report

    def _answer(self, *call):
        self.calls.append(call)
        self.timeouts[call[0]] = self.timeout
        code = self.codes.get(call[0], 0)
        if isinstance(code, Exception):
            raise code
        return code

    def ChannelFactoryInitialize(self, id=0, networkInterface=None):
        self._answer("ChannelFactoryInitialize", id, networkInterface)

    def Init(self, handler=None, queueLen=0):
        self.handler = handler or self.handler

    def Close(self):
        self.handler = None

    def SetTimeout(self, timeout):
        self.timeout = timeout

    def BalanceStand(self):
        return self._answer("BalanceStand")

    def Move(self, vx, vy, vyaw):
        self.velocity = (vx, vy, vyaw)
        return self._answer("Move", vx, vy, vyaw)

    def StopMove(self):
        self.velocity = (0.0, 0.0, 0.0)
        return self._answer("StopMove")

    @property
    def moves(self):
        return {call[1:] for call in self.calls if call[0] == "Move" and any(call[1:])}


@pytest.fixture
def robot(monkeypatch):
    robot = StandIn()
    modules = {
        "core.channel": SimpleNamespace(
            ChannelFactoryInitialize=robot.ChannelFactoryInitialize,
            ChannelSubscriber=lambda name, type: robot,
        ),
        "go2.sport.sport_client": SimpleNamespace(SportClient=lambda: robot),
        "idl.unitree_go.msg.dds_": SimpleNamespace(SportModeState_=object),
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, f"unitree_sdk2py.{name}", module)
    monkeypatch.setattr(sport_mode, "time", robot)
    return robot


@pytest.fixture
def target(robot):
    return SportTarget("stand-in")


def test_a_run_walks_one_episode_stops_and_keeps_a_log_that_scores_the_same(
    robot, target, tmp_path, monkeypatch
):
    monkeypatch.setenv("WEAKSPOT_RUN_DIR", str(tmp_path))
    assert not robot.moves
    result = target(SLOW_TURN)
    assert result == {"score": pytest.approx(0, abs=0.002), "stopped": False, "fell": False, "clamped": False}
    assert robot.now == pytest.approx(5, abs=0.1)
    assert robot.calls[-1] == ("StopMove",)
    log = np.genfromtxt(tmp_path / "trace.csv", delimiter=",", names=True)
    table = {name: list(log[name]) for name in log.dtype.names}
    assert score_trace(SLOW_TURN, table) == pytest.approx(result["score"], abs=0.001)


def test_commands_are_clamped_to_the_tasks_ranges(robot, target):
    assert target({"vx": 9, "vy": -9, "wz": 0.5})["clamped"]
    assert robot.moves == {(1.0, -0.8, 0.5)}


def test_a_command_that_is_no_number_moves_nothing(robot, target):
    with pytest.raises(ValueError, match="finite"):
        target(SLOW_TURN | {"vx": math.nan})
    assert not robot.moves


def test_the_robot_is_stopped_at_its_reach_and_counts_as_standing(robot, target):
    start = robot.position
    result = target({"vx": 1.0, "vy": 0, "wz": 0})
    assert abs(robot.position - start) == pytest.approx(2, abs=0.03)
    assert result["stopped"]
    assert result["score"] == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("command", [FAST, SLOW_TURN, SPIN])
def test_a_robot_that_never_moved_is_an_error(robot, target, command):
    robot.obeys = lambda: False
    with pytest.raises(RuntimeError, match="did not move"):
        target(command)
    assert robot.now < 10.1 and robot.calls[-1] == ("StopMove",)


def test_a_sway_is_not_taken_for_a_walk(robot, target):
    robot.obeys = lambda: robot.now < 0.07
    with pytest.raises(RuntimeError, match="did not move"):
        target(FAST)


def test_standing_still_on_a_zero_command_is_a_pass(target):
    assert target({"vx": 0, "vy": 0, "wz": 0})["score"] == pytest.approx(0, abs=0.002)


@pytest.mark.parametrize(("command", "delay"), [(SLOW_TURN, 4.5), (SPIN, 9)])
def test_time_in_which_move_was_ignored_is_not_scored(robot, target, command, delay):
    robot.obeys = lambda: robot.now > delay
    assert target(command)["score"] == pytest.approx(0, abs=0.01)
    assert robot.now == pytest.approx(delay + 5, abs=0.1)


def test_the_gaits_own_delay_is_scored(robot, target):
    robot.obeys = lambda: robot.now > 0.41
    assert target(SPIN)["score"] == pytest.approx(0.8 * 0.4 / 5, abs=0.005)


@pytest.mark.parametrize("after", [0, 1])
@pytest.mark.parametrize(
    ("command", "fields"), [(FAST, WHOLE_POSE), (SPIN, WHOLE_POSE), (SLOW_TURN, POSITION)]
)
def test_frozen_odometry_is_an_error_and_stops_the_robot_at_once(robot, target, command, fields, after):
    robot.freeze(after, fields)
    with pytest.raises(RuntimeError, match="frozen"):
        target(command)
    assert robot.now < after + 0.4 and robot.calls[-1] == ("StopMove",)


@pytest.mark.parametrize("after", [0, 1, 1.6])
def test_odometry_that_is_stuck_but_jitters_does_not_disable_the_reach(robot, target, after):
    robot.freeze(after, POSITION, jitter=1e-4)
    start = robot.position
    with pytest.raises(RuntimeError, match="did not move") if after == 0 else contextlib.nullcontext():
        target(FAST)
    assert abs(robot.position - start) == pytest.approx(2, abs=0.06)


@pytest.mark.parametrize("falls", [False, True])
def test_a_robot_that_walks_and_then_stops_or_falls_is_a_failure(robot, target, falls):
    robot.obeys = lambda: robot.now < 1
    robot.after_a_second = lambda: setattr(robot, "roll", 1.5 if falls else 0.0)
    result = target(FAST)
    assert (result["score"], result["fell"]) == (pytest.approx(0.8, abs=0.01), falls)
    assert result["kind"] == ("fell" if falls else "stopped")


@pytest.mark.parametrize("code", [0, 3104])
def test_standing_up_may_take_long_but_a_stop_may_not(robot, target, code):
    robot.codes["BalanceStand"] = code
    with pytest.raises(RuntimeError, match="3104") if code else contextlib.nullcontext():
        target(SLOW_TURN)
    assert (robot.timeouts["BalanceStand"], robot.timeouts["StopMove"]) == (10, 0.5)


def test_a_fall_ends_the_run(robot, target):
    robot.after_a_second = lambda: setattr(robot, "roll", 1.5)
    assert target(SLOW_TURN)["fell"]
    assert robot.now < 1.1
    assert robot.calls[-1] == ("StopMove",)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (lambda robot: sys.exit(143), SystemExit),
        (lambda robot: (_ for _ in ()).throw(KeyboardInterrupt), KeyboardInterrupt),
        (lambda robot: setattr(robot, "silent", True), RuntimeError),
        (lambda robot: setattr(robot, "position", complex(math.nan)), RuntimeError),
        (lambda robot: robot.codes.update(Move=3102), RuntimeError),
        (lambda robot: robot.codes.update(Move=OSError("link down")), OSError),
    ],
    ids=["sigterm", "ctrl-c", "lost-state", "nan-state", "refused-move", "raising-move"],
)
def test_every_way_out_of_a_walk_stops_the_robot(robot, target, fault, raised):
    robot.after_a_second = lambda: fault(robot)
    with pytest.raises(raised):
        target(SLOW_TURN)
    assert robot.moves
    assert robot.now < 1.4
    assert robot.calls[-1] == ("StopMove",)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ({"silent": True}, "no state"),
        ({"roll": 3.0}, "not upright"),
        ({"codes": {"BalanceStand": 3104}}, "3104"),
    ],
)
def test_a_robot_that_is_not_ready_is_never_moved(robot, target, condition, message):
    vars(robot).update(condition)
    with pytest.raises(RuntimeError, match=message):
        target(SLOW_TURN)
    assert not robot.moves


def test_an_unconfirmed_stop_is_repeated_and_then_reported(robot, target, tmp_path, monkeypatch):
    monkeypatch.setenv("WEAKSPOT_RUN_DIR", str(tmp_path))
    robot.codes["StopMove"] = 3104
    with pytest.raises(RuntimeError, match="REMOTE CONTROL"):
        target(SLOW_TURN)
    assert robot.calls[-3:] == [("StopMove",)] * 3
    assert np.loadtxt(tmp_path / "trace.csv", delimiter=",", skiprows=1)[-1, 0] == pytest.approx(5, abs=0.1)


def test_a_log_that_cannot_be_written_costs_no_result(robot, target, tmp_path, monkeypatch):
    monkeypatch.setenv("WEAKSPOT_RUN_DIR", str(tmp_path / "gone"))
    assert target(SLOW_TURN)["score"] == pytest.approx(0, abs=0.002)


def test_closing_stops_the_robot_and_unsubscribes(robot, target):
    target.close()
    assert robot.calls[-1] == ("StopMove",)
    assert robot.handler is None


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "target.options.interface"), ({"interface": "x", "reach": math.nan}, "reach")],
)
def test_bad_options_are_refused_before_the_sdk_is_started(robot, options, message):
    with pytest.raises(ValueError, match=message):
        SportTarget(**options)
    assert not robot.calls


def test_a_missing_sdk_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "unitree_sdk2py.core.channel", None)
    with pytest.raises(ImportError, match=r"unitree_sdk2py.*Install it from"):
        SportTarget("stand-in")


def too_new_for_python_38(path):
    """Lines of a file, and of its relative imports, with the newer constructs that our style and linter favour."""
    tree = ast.parse(path.read_text(), feature_version=(3, 8))
    postponed = any(isinstance(node, ast.ImportFrom) and node.module == "__future__" for node in tree.body)
    annotations = [getattr(node, key, None) for node in ast.walk(tree) for key in ("annotation", "returns")]
    unevaluated = {node for root in annotations if root and postponed for node in ast.walk(root)}
    generics = {"list", "dict", "tuple", "set", "type", "Mapping", "Sequence", "Callable", "Iterator"}
    names = {
        "pairwise",
        "cache",
        "Self",
        "Annotated",
        "UTC",
        "removeprefix",
        "removesuffix",
        "is_relative_to",
    }
    found = []
    for node in set(ast.walk(tree)) - unevaluated:
        match node:
            case ast.ImportFrom(level=1):
                found += too_new_for_python_38(path.with_name(f"{node.module}.py"))
            case (
                ast.BinOp(op=ast.BitOr())
                | ast.AugAssign(op=ast.BitOr())
                | ast.keyword(arg="strict" | "slots")
            ):
                found.append(f"{path.name}:{node.lineno}")
            case ast.Subscript(value=ast.Name(id=name)) if name in generics:
                found.append(f"{path.name}:{node.lineno}")
            case ast.alias(name=name) | ast.Attribute(attr=name) if name in names:
                found.append(f"{path.name}:{node.lineno}")
    return found


@pytest.mark.parametrize("name", ["__init__.py", "sport_mode.py"])
def test_what_runs_in_the_sdks_python_needs_only_3_8(name):
    assert too_new_for_python_38(Path(sport_mode.__file__).with_name(name)) == []
