"""No run starts beside one that was given up, and what is given up gets its grace period."""

import os
import subprocess
import sys

import psutil
import pytest

from actors.host import processes
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.workers.cluster import LocalCluster, hosted_spec
from tests.support.campaigns import box
from tests.support.project import wait_for

# Every process of the run holds the lock, so a second run can tell whether any of them lives.
HOLDS_THE_RIG = """
[ "$1" = probe ] && { flock -n rig true && echo 1 || echo 0; exit; }
exec 9> rig; flock 9
"""
FIRST_THREAD_ENDS = (
    "import ctypes, signal, threading, time; signal.signal(15, signal.SIG_IGN); "
    "threading.Thread(target=time.sleep, args=[60]).start(); ctypes.CDLL(None).pthread_exit(0)"
)
STUBBORN = {
    "ignores SIGTERM": "trap '' TERM; sleep 60 & sleep 60",
    "hides": "trap '' TERM; env -i setsid sleep 60 & sleep 60",
    "keeps forking": "trap '' TERM; hop() { [ -e stop ] || { hop & }; }; hop; sleep 60",
    "looks like a zombie": f'exec {sys.executable} -Sc "{FIRST_THREAD_ENDS}"',
    "prints too much": "trap '' TERM; setsid sleep 60 & yes",
}


def runs(project, script, timeout, grace):
    project.write("rig.sh", HOLDS_THE_RIG + script)
    target = f'command = ["bash", "rig.sh", "{{x}}"]\nruns = 2\ntimeout = {timeout}'
    loaded = load_campaign(project.write("c.toml", box(target)))
    spec = hosted_spec(loaded, "target") | {"grace": grace}
    runner = LocalCluster().spawn(spec, loaded.campaign.target)
    try:
        first = runner.run([{"id": "t1", "seed": 0, "scenario": {"x": "hang"}}], 0)["outcomes"][0]
        runner._spec["timeout"] = None
        return first, runner.run([{"id": "t2", "seed": 0, "scenario": {"x": "probe"}}], 0)["outcomes"][0]
    finally:
        project.write("stop", "")
        runner.close()


@pytest.mark.parametrize("how", STUBBORN)
def test_the_next_run_finds_the_rig_free(project, how):
    first, second = runs(project, STUBBORN[how], 60 if how == "prints too much" else 0.4, grace=0.1)
    assert "error" in first and second["metrics"]["score"] == 1


def test_a_run_that_is_given_up_may_finish_its_clean_up(project):
    script = "trap 'sleep 0.3; touch braked; exit' TERM; sleep 60 & yes > /dev/stdout & wait"
    first, second = runs(project, script, 60, grace=30)
    assert "error" in first and second["metrics"]["score"] == 1 and (project.path / "braked").exists()


def test_an_empty_scan_proves_nothing(monkeypatch):
    monkeypatch.setattr(processes, "KILLING_SECONDS", 0.1)
    assert processes.end_all(list, 0, gone=lambda: False)


def test_a_process_whose_first_thread_has_ended_counts_as_living():
    with subprocess.Popen([sys.executable, "-Sc", FIRST_THREAD_ENDS]) as child:
        try:
            wait_for(lambda: psutil.Process(child.pid).status() == "zombie", "its first thread to end")
            assert child.pid in processes.descendants([os.getpid()])
        finally:
            child.kill()
