"""Systems for the tests. They note each call in a log of their own, so that repeats are counted on their side."""

import ctypes
import json
import os
import signal
import subprocess
import time
from pathlib import Path


def height(scenario):
    return 1 - abs(scenario["x"] - 0.7) - abs(scenario["y"] - 0.3)


def rough_height(scenario):
    return 0.9 * height(scenario) + 0.05 * scenario["x"]


class Noted:
    """With `gate`, a run lasts until that file exists."""

    def __init__(self, log="target", seconds=0.0, gate=None):
        self.log, self.seconds, self.gate = f"{log}.log", seconds, gate

    def note(self, event, **fields):
        place = {
            "pid": os.getpid(),
            "host": os.uname().nodename,
            "gpus": os.environ.get("CUDA_VISIBLE_DEVICES"),
            "slot": os.environ.get("WEAKSPOT_WORKER"),
            "priority": [os.nice(0), int(Path("/proc/self/oom_score_adj").read_text())],
            "threads": os.environ.get("OMP_NUM_THREADS"),
        }
        with open(self.log, "a") as file:
            file.write(json.dumps({"event": event, "time": time.time(), **place, **fields}) + "\n")

    def __call__(self, scenario, seed):
        self.note(
            "start", seed=seed, scenario=scenario, home=os.environ.get("HOME"), mark=os.environ.get("MARK")
        )
        time.sleep(self.seconds)
        while self.gate and not os.path.exists(self.gate):
            time.sleep(0.02)
        print("done")
        self.note("end", seed=seed, score=height(scenario))
        return height(scenario)


class NotedCalls(Noted):
    """The same, vectorized. It notes each call."""

    def __call__(self, scenarios, seeds):
        self.note("start", seeds=seeds.tolist())
        time.sleep(self.seconds)
        while self.gate and not os.path.exists(self.gate):
            time.sleep(0.02)
        return height(scenarios)


def raises(scenario):
    raise KeyError("speeed")


def not_a_number(scenario):
    return float("nan")


def moody(scenario):
    """What happens depends on `how`."""
    how = scenario["how"]
    if how == "segfault":
        ctypes.string_at(0)
    if how == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "stuck":
        subprocess.Popen(["sleep", "600"], start_new_session=True)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        ctypes.PyDLL(None).sleep(600)  # native code that holds the interpreter's lock
    if how == "exits":
        raise SystemExit(0)
    return {"nan": float("nan"), "text": "0.9", "none": None, "other key": {"scor": 1}}.get(how, 0.9)
