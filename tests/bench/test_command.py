import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

pytestmark = pytest.mark.slow

BENCH = [str(Path(sys.executable).with_name("weakspot")), "bench"]
SIMULATED = """
[failure]
above = 0.9
[space]
x = { low = 0.0, high = 1.0 }
[target]
python = "sim.py:run"
runs = 6
repeatable = true
"""


def bench(folder, *arguments):
    return subprocess.run(
        [*BENCH, *map(str, arguments)], cwd=folder, capture_output=True, text=True, timeout=200
    )


def simulated(folder, body):
    (folder / "sim.py").write_text(
        f"import os, time\ndef run(scenario):\n    {body}\n    return scenario['x']\n"
    )
    (folder / "sim.toml").write_text(SIMULATED)
    return "sim.toml"


def trials(folder):
    with (folder / "trials.csv").open() as file:
        return [{k: v for k, v in row.items() if not k.endswith("seconds")} for row in csv.DictReader(file)]


def test_compares_resumes_and_does_not_depend_on_the_jobs(ramp, tmp_path):
    arguments = [ramp, "toy-1d", "--strategy", "proxy-top", "--strategy", "fused:variety=0"]
    first = bench(tmp_path, *arguments, "--seeds", 2, "--jobs", 2, "--out", "a")
    assert first.returncode == 0, first.stderr
    assert first.stdout == (tmp_path / "a/summary.md").read_text()
    assert "Geometric mean" in first.stdout
    assert (tmp_path / "a/ramp.png").read_bytes().startswith(b"\x89PNG")
    assert all(float(row["failures"]) >= 10 for row in trials(tmp_path / "a")[:2])

    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("a/**/*.npz")}
    more = bench(tmp_path, *arguments, "--seeds", 3, "--jobs", 2, "--out", "a")
    assert "4 of 12 trials to play" in more.stderr
    assert saved == {path: path.stat().st_mtime_ns for path in saved}

    bench(tmp_path, *arguments, "--seeds", 3, "--jobs", 1, "--out", "b")
    assert trials(tmp_path / "a") == trials(tmp_path / "b")

    damaged = next(iter(saved))
    damaged.write_bytes(damaged.read_bytes()[:100])
    again = bench(tmp_path, *arguments, "--seeds", 3, "--out", "a")
    assert again.returncode == 2
    assert f"{damaged.name} is damaged" in again.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--strategy", "fuzed"], "Did you mean 'fused'"),
        (["--strategy", "fused:varity=1"], "Did you mean 'variety'"),
        (["--strategy", "fused:1"], "NAME:KEY=VALUE"),
        (["--set", "target.repeatable=false"], "repeatable = true"),
        (["--set", "target.confirm=true"], "leave out `confirm`"),
        (["./sim.toml"], "Two campaigns are named 'sim'"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, arguments, message):
    result = bench(tmp_path, simulated(tmp_path, "open('ran', 'w')"), "--strategy", "random", *arguments)
    assert result.returncode == 2
    assert message in result.stderr
    assert not (tmp_path / "ran").exists()
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("body", "message"), [("1 / 0", "ZeroDivisionError"), ("os._exit(3)", "A worker died")]
)
def test_a_broken_system_stops_it_with_the_cause(tmp_path, body, message):
    result = bench(tmp_path, simulated(tmp_path, body), "--strategy", "random", "--seeds", 2)
    assert result.returncode == 1
    assert message in result.stderr
    assert "concurrent" not in result.stderr


def test_fresh_scenarios_are_run_once_and_only_when_asked_for(tmp_path):
    log = tmp_path / "ran"
    campaign = simulated(tmp_path, f"print(scenario['x'], file=open({str(log)!r}, 'a'))")
    arguments = [campaign, "--strategy", "random", "--seeds", 1, "--jobs", 1, "--set", "failure.above=0.2"]

    def runs_and_recall(*more):
        result = bench(tmp_path, *arguments, *more)
        assert result.returncode == 0, result.stderr
        scenarios = log.read_text().split()
        assert len(set(scenarios)) == len(scenarios)
        return len(scenarios), trials(tmp_path / "runs/bench")[0]["recall"]

    assert runs_and_recall() == (6, "")
    runs, recall = runs_and_recall("--fresh", 130)
    assert runs == 136 and 0 < float(recall) <= 1
    assert runs_and_recall("--fresh", 130) == (136, recall)


def test_what_a_system_prints_stays_out_of_the_table(tmp_path):
    campaign = simulated(tmp_path, "print('chatter')")
    result = bench(tmp_path, campaign, "--strategy", "random", "--seeds", 1, "--set", "target.runs=5")
    assert "Played with target.runs=5." in result.stdout
    assert "| random" in result.stdout
    assert "chatter" not in result.stdout


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_it(tmp_path, stop):
    campaign = simulated(tmp_path, f"open({str(tmp_path / 'ran')!r}, 'w'); time.sleep(600)")
    process = subprocess.Popen(
        [*BENCH, campaign, "--strategy", "random", "--jobs", "2"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while not (tmp_path / "ran").exists():
        assert process.poll() is None
        time.sleep(0.05)
    workers = psutil.Process(process.pid).children()
    os.kill(process.pid, stop)
    messages = process.communicate(timeout=120)[1]  # the pipe closes when the last worker has gone
    assert workers
    assert stop == signal.SIGKILL or (
        "the same command carries on" in messages and "Traceback" not in messages
    )


def test_an_edited_strategy_is_played_again(ramp, tmp_path, monkeypatch):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text("[weakspot.strategies]\nmine = mine:Mine\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def failures(base):
        code = f"from orchestrator.strategies.baselines import {base}\nclass Mine({base}): pass\n"
        (tmp_path / "mine.py").write_text(code)
        assert "1 of 1 trials to play" in bench(tmp_path, ramp, "--strategy", "mine", "--seeds", 1).stderr
        return float(trials(tmp_path / "runs/bench")[0]["failures"])

    assert failures("Uniform") < 10 <= failures("ProxyTop")
