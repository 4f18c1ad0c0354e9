"""A user's working folder, and the ways to run the command in it."""

import contextlib
import csv
import io
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import psutil
import pytest

from orchestrator.cli.main import main
from orchestrator.driver.workers.cluster import LocalCluster

ROOT = Path(__file__).parents[2]
WEAKSPOT = str(Path(sys.executable).with_name("weakspot"))
ON_LOCAL_WORKERS = [sys.executable, "-P", str(Path(__file__).with_name("local_workers.py"))]
HOSTING = ("run", "replay", "shrink")  # the commands that would start Ray
LOOPBACK_UP = ["sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
QUIET = ("--no-mlflow", "--no-report")
BOX = """
[failure]
above = 0.8
[space]
x = { low = 0.0, high = 1.0 }
y = { low = 0.0, high = 1.0 }
"""


def lacking(what):
    (pytest.fail if os.environ.get("WEAKSPOT_TEST_ALL") else pytest.skip)(what)


@cache
def isolation():
    """What to put before a command so that it has no network but its own loopback; nothing where that can't be."""
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, *LOOPBACK_UP]
        if shutil.which("unshare") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    assert not os.environ.get("WEAKSPOT_TEST_ALL"), "no network namespace can be made"
    return []


def wait_for(condition, what, seconds=240, pause=0.05):
    until = time.monotonic() + seconds
    while True:
        cpu_before = time.thread_time()
        if result := condition():
            return result
        assert time.monotonic() < until, f"still waiting for {what() if callable(what) else what}"
        # Poll a costly condition less often, so that it doesn't slow the process under test.
        time.sleep(pause + min(3 * (time.thread_time() - cpu_before), 0.5))


def read_csv(text):
    return list(csv.DictReader(io.StringIO(text)))


@dataclass
class Said:
    status: int
    out: str
    err: str


class Process:
    def __init__(self, command, folder, environment):
        self.log = folder / f"log-{time.monotonic_ns()}.txt"
        with self.log.open("w") as log:
            self.popen = subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, **environment},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    @property
    def said(self):
        return self.log.read_text()

    def until(self, condition):
        def met():
            ended = self.popen.poll() is not None
            result = condition()
            assert result or not ended, self.said
            return result

        return wait_for(met, lambda: self.said)

    def end(self, status=0):
        wait_for(lambda: self.popen.poll() is not None, lambda: self.said, 400)
        assert self.popen.returncode == status, self.said
        assert "Traceback" not in self.said
        return self.said


class Project:
    def __init__(self, path, capsys):
        self.path, self._capsys, self._processes = path, capsys, []
        # Campaigns whose target has the same code take turns, so each test's differs.
        self.write("sim.py", f"{Path(__file__).with_name('stand_ins.py').read_text()}# {path}\n")

    def write(self, name, text):
        (path := self.path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    def cli(self, *arguments, status=0, without_ray=False):
        """In this process, where Ray may not start.

        `without_ray` hosts the systems as the Python interface does. That saves many seconds where Ray isn't the point.
        """
        self._capsys.readouterr()
        with (
            mock.patch.object(sys, "argv", ["weakspot", *map(str, arguments)]),
            mock.patch(
                "orchestrator.driver.workers.ray_cluster.embedded",
                side_effect=None if without_ray else AssertionError("Ray was started"),
                return_value=contextlib.nullcontext(LocalCluster()),
            ),
        ):
            said = Said(main(), *self._capsys.readouterr())
        assert status in (None, said.status), said
        return said

    def refused(self, *arguments):
        return self.cli(*arguments, status=2).err

    def start(self, *arguments, before=(), isolated=True, on_ray=False, **environment):
        """In a process of its own. Its systems are hosted as the Python interface does it, unless `on_ray`."""
        prefix = isolation() if isolated else []
        program = ON_LOCAL_WORKERS if arguments[0] in HOSTING and not on_ray else [WEAKSPOT]
        self._processes.append(
            Process([*prefix, *before, *program, *map(str, arguments)], self.path, environment)
        )
        return self._processes[-1]

    def status(self, folder="runs/c"):
        return json.loads(self.cli("status", folder, "--json").out)

    def rows(self, system="target", folder="runs/c"):
        return [row for row in read_csv(self.cli("export", folder).out) if row["system"] == system]

    def calls(self, name="target"):
        """What the stand-in systems have noted on their side."""
        path = self.path / f"{name}.log"
        lines = path.read_text().splitlines(keepends=True) if path.exists() else []
        return [json.loads(line) for line in lines if line.endswith("\n")]

    def leftovers(self):
        """The processes that were started from this folder and still live."""
        found = []
        for process in psutil.Process(1).children(recursive=True):
            with contextlib.suppress(psutil.Error, OSError):
                if process.pid != os.getpid() and Path(process.cwd()).is_relative_to(self.path):
                    found.append(process)
        return found

    def clean_up(self):
        for process in self._processes:
            process.popen.kill()
            process.popen.wait()
