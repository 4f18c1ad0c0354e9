"""The sport-mode target, against a stand-in for the SDK that opens no socket and keeps its own clock."""

import cmath
import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from tasks.quadruped import sport_mode
from tasks.quadruped.sport_mode import SportTarget
from tasks.quadruped.trace import score_trace

SLOW_TURN = {"vx": 0.3, "vy": -0.2, "wz": 0.8}


class StandIn:
    """A robot that tracks perfectly. It is the SDK's client and subscriber, and the `time` module."""

    def __init__(self):
        self.now, self.position, self.yaw, self.roll = 0.0, 4 + 2j, 2.5, 0.0
        self.velocity = (0.0, 0.0, 0.0)
        self.calls, self.codes, self.handler = [], {}, None
        self.silent = False
        self.after_a_second = lambda: None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        vx, vy, wz = self.velocity
        self.position += complex(vx, vy) * cmath.exp(1j * (self.yaw + wz * seconds / 2)) * seconds
        self.yaw = math.remainder(self.yaw + wz * seconds, math.tau)
        self.now += seconds
        if self.now > 1:
            self.after_a_second()
        if not self.silent:
            imu = SimpleNamespace(rpy=[self.roll, 0.0, self.yaw])
            self.handler(
                SimpleNamespace(position=[self.position.real, self.position.imag, 0.3], imu_state=imu)
            )

    def _answer(self, *call):
        self.calls.append(call)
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
        self._answer("SetTimeout", timeout)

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
