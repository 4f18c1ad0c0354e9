"""The stand-in simulators that the speed benchmarks run."""

import os
import time
from pathlib import Path
from typing import Any


def work(seconds: float, x: Any) -> Any:
    """Burns this much of the process's own CPU time, so that sharing a core makes it take longer."""
    until = time.process_time() + seconds
    while time.process_time() < until:
        pass
    return x


class Load:
    """Leaves the time of its first run, and with `sleep` of every run, in files in the working folder."""

    def __init__(self, seconds: float, sleep: bool = False) -> None:
        self._seconds, self._sleep = seconds, sleep
        self._file, self._began = Path(f"times-{os.getpid()}.txt"), False

    def __call__(self, scenario: dict[str, Any]) -> float:
        if self._sleep or not self._began:
            self._began = True
            with self._file.open("a") as file:
                print(time.time(), file=file)
        if self._sleep:
            time.sleep(self._seconds)
        return work(0 if self._sleep else self._seconds, scenario["x"] * scenario["y"])


def target(scenario: dict[str, Any]) -> float:
    return float(scenario["x"] * scenario["y"])


class Vectorized(Load):
    """`seconds` is for a call with 4,096 scenarios. Called with one scenario, it is the same function."""

    def __call__(self, scenarios: dict[str, Any]) -> Any:
        if not self._began:
            self._began = True
            self._file.write_text(f"{time.time()}\n")
        scores = scenarios["x"] * scenarios["y"]
        return work(self._seconds * getattr(scores, "size", 1) / 4096, scores)
