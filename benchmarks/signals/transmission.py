"""ARCH-COMP's automatic transmission (Hoxha, Abbas and Fainekos 2014). Its lookup tables are read in place."""

import json
import math
from bisect import bisect_right
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

SECONDS, TICK, STEPS_IN_A_TICK = 30.0, 0.04, 4
RATIOS = [3.23 * ratio for ratio in (2.393, 1.45, 1, 0.677)]
MPH = 2 * math.pi * 60 / 5280
ENGINE_INERTIA, CAR_INERTIA = 0.0219915, 12.0941
TICKS_TO_SHIFT = 2  # for which the wish must last, after the first


def _cell(marks: list[float], value: float) -> tuple[int, float]:
    """The interval that a value lies in, and how far along. Beyond the ends it extrapolates."""
    place = min(max(bisect_right(marks, value) - 1, 0), len(marks) - 2)
    return place, (value - marks[place]) / (marks[place + 1] - marks[place])


class Transmission:
    def __init__(self, data: Path) -> None:
        self.folder = data / "transmission" if (data / "transmission").is_dir() else data
        self._tables = json.loads((self.folder / "tables.json").read_text(encoding="utf-8"))

    def __call__(self, scenario: Mapping[str, Any], seed: int = 0) -> dict[str, Any]:
        """`throttle` and `brake` are signals."""
        step = TICK / STEPS_IN_A_TICK
        times = np.arange(2 * round(SECONDS / step) + 1) * step / 2
        throttle, brake = (
            np.interp(times, scenario[n]["time"], scenario[n]["value"]) for n in ("throttle", "brake")
        )
        engine, converter = self._tables["engine"], self._tables["converter"]
        torques = np.array(
            [np.interp(throttle, engine["throttle"], row) for row in np.array(engine["torque"]).T]
        ).T
        torques, brakes = torques.tolist(), brake.tolist()
        at_ticks = throttle[:: 2 * STEPS_IN_A_TICK]
        up, down = (
            np.array(
                [np.interp(at_ticks, table["throttle"], row) for row in np.array(table["speed"]).T]
            ).T.tolist()
            for table in (self._tables["up"], self._tables["down"])
        )
        rpms, slips, factors, gains = (
            engine["rpm"],
            *(converter[k] for k in ("speed_ratio", "k_factor", "torque_ratio")),
        )

        def rates(rpm: float, wheel: float, ratio: float, at: int) -> tuple[float, float]:
            n, part = _cell(slips, ratio * wheel / rpm)
            impeller = (rpm / (factors[n] + part * (factors[n + 1] - factors[n]))) ** 2
            drive, speed = impeller * (gains[n] + part * (gains[n + 1] - gains[n])) * ratio, wheel * MPH
            n, part = _cell(rpms, rpm)
            torque = torques[at][n] + part * (torques[at][n + 1] - torques[at][n])
            load = ((speed > 0) - (speed < 0)) * (40 + 0.02 * speed * speed + brakes[at])
            return (torque - impeller) / ENGINE_INERTIA, (drive - load) / CAR_INERTIA

        rpm, wheel, gear, wish, lasted, rows = 1000.0, 0.0, 0, 0, 0, []
        for tick in range(len(up)):
            speed = wheel * MPH
            now = (speed > up[tick][gear]) - (speed < down[tick][gear])
            wish, lasted = (wish, lasted + 1) if now and now == wish else (0 if wish else now, 0)
            if wish and lasted == TICKS_TO_SHIFT:
                gear, wish = min(max(gear + wish, 0), len(RATIOS) - 1), 0
            rows.append((tick * TICK, speed, rpm, gear + 1))
            for at in range(
                2 * STEPS_IN_A_TICK * tick, min(2 * STEPS_IN_A_TICK * (tick + 1), len(times) - 1), 2
            ):
                first, second = rates(rpm, wheel, RATIOS[gear], at)
                half = min(max(rpm + first * step / 2, 600), 6000), wheel + second * step / 2
                first, second = rates(*half, RATIOS[gear], at + 1)
                rpm, wheel = min(max(rpm + first * step, 600), 6000), wheel + second * step
        return {
            "trace": dict(
                zip(("time", "speed", "rpm", "gear"), np.array(rows).T.round(9).tolist(), strict=True)
            )
        }
