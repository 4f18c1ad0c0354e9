"""A real Go2 as the target, through Unitree's sport-mode client. This has not met a robot.

It runs in the SDK's Python, so it and what it imports need only Python 3.8 and NumPy.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .odometry import State, Walk, body_velocities
from .score import COMMAND_HIGH, COMMAND_LOW, command_of, run_result, tracking_error

STATE_TOPIC = "rt/sportmodestate"
SEND_SECONDS = 0.02
FIRST_STATE_SECONDS = 3.0
STALE_SECONDS = 0.3
STAND_SECONDS = 10.0  # for BalanceStand's reply, as in Unitree's example
# Short, so that every attempt to stop fits between SIGTERM and SIGKILL.
REPLY_SECONDS = 0.5
STOP_ATTEMPTS = 3


class SportTarget:
    """Holds each command for one episode, or until the robot falls or is `reach` metres from its start."""

    def __init__(self, interface: str = "", reach: float = 2.0) -> None:
        try:
            from unitree_sdk2py.core.channel import ChannelFactoryInitialize, ChannelSubscriber
            from unitree_sdk2py.go2.sport.sport_client import SportClient
            from unitree_sdk2py.idl.unitree_go.msg.dds_ import SportModeState_
        except ImportError as error:
            raise ImportError(
                f"this target needs Unitree's SDK, unitree_sdk2py ({error}). Install it from "
                "https://github.com/unitreerobotics/unitree_sdk2_python in a Python of its own, "
                "and name that in target.interpreter; or use the task quadruped-hardware"
            ) from None
        # Left to itself the SDK picks a network, and with it whichever robot is there.
        if not interface or not isinstance(interface, str):
            raise ValueError("set target.options.interface to the network interface that the robot is on")
        if not isinstance(reach, (int, float)) or not reach > 0:
            raise ValueError(f"the option reach must be a distance in metres, above 0; got {reach!r}")
        self._reach = reach
        self._state: State | None = None
        ChannelFactoryInitialize(0, interface)
        self._client = SportClient()
        self._client.SetTimeout(REPLY_SECONDS)
        self._client.Init()
        self._subscriber = ChannelSubscriber(STATE_TOPIC, SportModeState_)
        self._subscriber.Init(self._receive)

    def __call__(self, scenario: Mapping[str, float]) -> dict[str, float | str]:
        wanted = command_of(scenario)
        command = np.clip(wanted, COMMAND_LOW, COMMAND_HIGH)
        states: list[State] = []
        try:
            self._stand()
            walk = self._walk(command)
            states = walk.episode()
        finally:
            try:
                self._stop()
            finally:
                _keep_trace(states)  # a whole walk can still be scored by hand if its stop is not confirmed
        times, velocities = body_velocities(states)
        error = tracking_error(command, times, velocities)
        return {
            **run_result(error, stopped=walk.at_reach, fell=states[-1].fallen),
            "clamped": bool((command != wanted).any()),
        }

    def close(self) -> None:
        try:
            self._stop()
        finally:
            self._subscriber.Close()

    def _receive(self, message: Any) -> None:
        roll, pitch, yaw = message.imu_state.rpy
        x, y, _ = message.position
        # A reading that is no number would switch off the reach and the fall check; dropped, it goes stale.
        if math.isfinite(x + y + roll + pitch + yaw):
            self._state = State(time.monotonic(), complex(x, y), roll, pitch, yaw)

    def _fresh_state(self, patience: float = 0.0) -> State:
        deadline = time.monotonic() + patience
        while (state := self._state) is None or time.monotonic() - state.received > STALE_SECONDS:
            if time.monotonic() >= deadline:
                raise RuntimeError(f"no state from the robot on {STATE_TOPIC}; check the link and sport mode")
            time.sleep(SEND_SECONDS)
        return state

    def _upright_state(self) -> State:
        state = self._fresh_state(FIRST_STATE_SECONDS)
        if state.fallen:
            raise RuntimeError("the robot is not upright; stand it up, then retry the run")
        return state

    def _stand(self) -> None:
        self._upright_state()
        try:
            self._client.SetTimeout(STAND_SECONDS)
            _check("BalanceStand", self._client.BalanceStand())
        finally:
            self._client.SetTimeout(REPLY_SECONDS)

    def _walk(self, command: np.ndarray) -> Walk:
        walk = Walk(command, self._reach, self._upright_state())
        while not walk.over:
            _check("Move", self._client.Move(*command.tolist()))
            time.sleep(SEND_SECONDS)
            walk.add(self._fresh_state())
        return walk

    def _stop(self) -> None:
        # Move awaits no reply, so it goes first; a fault in one call must not prevent the next.
        with suppress(Exception):
            self._client.Move(0.0, 0.0, 0.0)
        for _ in range(STOP_ATTEMPTS):
            with suppress(Exception):
                if self._client.StopMove() == 0:
                    return
        raise RuntimeError("the robot did not confirm StopMove: STOP IT WITH THE REMOTE CONTROL")


def _keep_trace(states: list[State]) -> None:
    if states[1:] and (folder := os.environ.get("WEAKSPOT_RUN_DIR")):
        log = np.column_stack(body_velocities(states))
        with suppress(OSError):  # the score matters more than its log
            np.savetxt(Path(folder) / "trace.csv", log, "%.4f", ",", header="time,vx,vy,wz", comments="")


def _check(call: str, code: int) -> None:
    if code != 0:
        raise RuntimeError(f"the sport client's {call} failed with code {code}")
