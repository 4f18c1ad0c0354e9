"""Whole campaigns under the command, on the embedded Ray where that is the point.

Each has a network namespace of its own where one can be made.
"""

import ipaddress
import os
import random
import re
import shutil
import signal
import time
import zipfile
from collections import Counter

import pytest

from actors.host.python_system import why_no_gpu
from tests.support.campaigns import box
from tests.support.project import QUIET, isolation, lacking, wait_for
from tests.support.stand_ins import height

pytestmark = pytest.mark.slow


def noted(runs, options="", more=""):
    return f'python = "sim.py:Noted"\nruns = {runs}\noptions = {{ {options} }}\n{more}'


def starts(project, name="target"):
    return [call for call in project.calls(name) if call["event"] == "start"]


def test_proxy_runs_finish_during_a_target_run_and_other_commands_work_beside_it(project):
    project.write("c.toml", box(noted(5, 'gate = "go"'), noted(40, 'log = "proxy"')))
    driver = project.start("run", "c.toml", *QUIET)
    driver.until(lambda: starts(project) and project.status()["proxy"]["done"] >= 30)
    status = project.status()
    assert (status["state"], status["target"]["running"], status["target"]["done"]) == ("running", 1, 0)
    assert "already has a driver" in project.refused("run", "c.toml")
    assert "being run by the driver" in project.refused("tell", "runs/c", "--id", "t0001", "--score", 1)
    project.cli("stop", "runs/c")
    project.write("go", "")
    driver.end(1)
    assert [row["state"] for row in project.rows()] == ["done", "pending", "pending"]


@pytest.mark.parametrize("strategy", ["fused", "scout"])
def test_the_target_gets_the_same_scenarios_whatever_the_number_of_workers(project, strategy):
    search = f'strategy = "{strategy}"\ninitial = 4\nbatch = 2\n[search.settings.scout]\nepochs = 30'
    project.write("c.toml", box(noted(10), noted(200, 'log = "proxy", seconds = 0.01'), search))
    for workers in (1, 2):
        settings = ["--set", f"proxy.workers={workers}", "--set", f"target.workers={workers}"]
        command = ["run", "c.toml", "--out", workers, *settings, *QUIET]
        if (strategy, workers) == ("fused", 2):
            project.start(*command, on_ray=True).end()
        else:  # Ray's part is the same for every strategy
            project.cli(*command, without_ray=True)
    one, two = ([(r["x.x"], r["x.y"], r["seed"]) for r in project.rows(folder=folder)] for folder in "12")
    assert one == two and len(set(one)) == 10


@pytest.mark.parametrize("batched", [False, True], ids=["plain", "vectorized-and-asynchronous"])
def test_killing_the_driver_at_random_moments_loses_and_repeats_nothing(project, batched):
    search = f'strategy = "random"\ninitial = 4\nbatch = 3\nasynchronous = {str(batched).lower()}'
    target = noted(110, 'gate = "go", seconds = 0.08')
    proxy = noted(1500, 'log = "proxy", seconds = 0.002')
    if batched:
        target = noted(110, 'gate = "go", seconds = 0.2', "workers = 3")
        proxy = noted(1500, 'log = "proxy", seconds = 0.05', "vectorized = 16").replace("Noted", "NotedCalls")
    project.write("c.toml", box(target, proxy, search))
    chance, finished, gate = random.Random(0), {}, project.write("go", "")
    kills = range(1, 4) if batched else range(8)
    for kill in kills:
        if kill == kills[-1]:
            # Random kills may all miss the runs. Hold one at the gate, so that the last kill cuts it off.
            gate.unlink()
        before, on_ray = len(starts(project)), kill in (4, 7)  # as Ray starts, and with a run under way
        driver = project.start("run", "c.toml", *QUIET, on_ray=on_ray)
        if kill % 4:
            driver.until(lambda before=before: len(starts(project)) > before)
        time.sleep(chance.uniform(0, 0.4 if kill % 4 else 4 if on_ray else 1))
        driver.popen.kill()
        driver.popen.wait()
        wait_for(lambda: not project.leftovers(), lambda: [p.name() for p in project.leftovers()], 40)
        if (project.path / "runs/c/ledger.jsonl").exists():
            now = {row["id"]: row["score"] for row in project.rows() if row["state"] == "done"}
            assert finished.items() <= now.items()
            finished = now
    gate.touch()
    project.start("run", "c.toml", *QUIET).end()
    rows, seeds = project.rows(), Counter(call["seed"] for call in starts(project))
    assert max(seeds.values()) == 1 and len(seeds) <= 110 == len(rows)
    assert {row["state"] for row in rows} == {"done", "unknown"}
    scores = {call["seed"]: call["score"] for call in project.calls() if call["event"] == "end"}
    assert all(float(row["score"]) == scores[int(row["seed"])] for row in rows if row["state"] == "done")
    assert finished.items() <= {row["id"]: row["score"] for row in rows}.items()
    assert len({row["id"] for row in project.rows("proxy")}) == project.status()["proxy"]["done"] == 1500
    for row in project.rows("proxy"):
        assert float(row["score"]) == height({"x": float(row["x.x"]), "y": float(row["x.y"])})
    wait_for(lambda: not project.leftovers(), "all processes to end", 90)


def test_one_ctrl_c_lets_the_run_finish_and_a_second_cuts_it_off(project):
    project.write("c.toml", box(noted(4, 'gate = "go"')))
    for presses in (1, 2):
        driver = project.start("run", "c.toml", *QUIET, on_ray=True)
        driver.until(lambda presses=presses: len(starts(project)) == presses)
        os.killpg(driver.popen.pid, signal.SIGINT)
        driver.until(lambda driver=driver: "Interrupt again" in driver.said)
        project.write("go", "") if presses == 1 else os.killpg(driver.popen.pid, signal.SIGINT)
        assert "interrupted" in driver.end(1)
        (project.path / "go").unlink(missing_ok=True)
    assert [row["state"] for row in project.rows()] == ["done", "unknown", "pending"]
    wait_for(lambda: not project.leftovers(), "all processes to end", 90)
    project.cli("tell", "runs/c", "--id", "t0002", "--score", "0.9")
    assert project.rows()[1]["failed"] == "true"


def test_local_means_local_and_the_users_names_and_home_are_left_alone(project):
    if not (isolation() and shutil.which("strace")):
        lacking("this needs strace and a network namespace")
    for name in ("tasks.py", "actors/__init__.py", "orchestrator.py"):
        project.write(name, "raise RuntimeError('the user\\'s own module was imported')")
    (home := project.path / "home").mkdir()
    project.write("c.toml", box(noted(4), noted(10, 'log = "proxy"')))
    # An interface with a route out that leads nowhere, so that Ray could prefer it to loopback.
    outward = (
        "ip link add out type veth peer name end; "
        "ip addr add 10.9.9.9/24 dev out; ip link set out up; ip link set end up"
    )
    trace = [
        "strace",
        "--seccomp-bpf",
        "-f",
        "-qq",
        "-o",
        "trace.txt",
        "-e",
        "trace=connect,bind,sendto,sendmsg,sendmmsg",
    ]
    before = ["sh", "-ec", f'{outward}; ip route add default via 10.9.9.1; exec "$@"', "sh", *trace]
    project.start(
        "run",
        "c.toml",
        "toy-1d",
        "--strategy",
        "random",
        before=before,
        on_ray=True,
        HOME=str(home),
        PYTHONPATH=str(project.path),
    ).end()
    assert (project.path / "runs/mlflow.db").is_file()
    found = re.findall(
        r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', (project.path / "trace.txt").read_text()
    )
    addresses = {getattr(a, "ipv4_mapped", None) or a for a in map(ipaddress.ip_address, found)}
    assert addresses and all(address.is_loopback for address in addresses), addresses
    assert {call["home"] for call in starts(project)} == {str(home)}
    assert not [path for path in home.rglob("*") if "ray" in path.name]


def test_campaigns_share_a_rig_and_one_that_fails_or_waits_holds_up_no_other(project):
    rig = "resources = { rig = 1 }"
    for name in "ab":
        project.write(f"{name}.toml", f"seed = {ord(name)}\n" + box(noted(6, "seconds = 0.1", rig)))
    project.write("broken.toml", box('python = "sim.py:raises"\nruns = 9'))
    project.write("held.toml", box(noted(2, 'log = "held"', f"{rig}\nconfirm = true")))
    assert "--resources rig=1" in project.refused("run", "a.toml")
    driver = project.start(
        "run",
        "a.toml",
        "b.toml",
        "broken.toml",
        "held.toml",
        "--out",
        "all",
        "--resources",
        "rig=1",
        *QUIET,
        on_ray=True,
    )
    driver.until(lambda: len(project.calls()) == 24)
    assert [call["event"] for call in project.calls()] == ["start", "end"] * 12
    status = project.status("all/held")
    assert (status["state"], status["held"], project.calls("held")) == ("waiting", ["t0001", "t0002"], [])
    project.cli("skip", "all/held", "--id", "t0001")
    for run_id in ("t0002", "t0003"):
        driver.until(lambda run_id=run_id: project.status("all/held")["held"] == [run_id])
        project.cli("approve", "all/held", "--id", run_id)
    assert "broken stopped short. 3 target runs in a row" in driver.end(1)
    assert [row["state"] for row in project.rows(folder="all/held")] == ["skipped", "done", "done"]
    assert [project.status(f"all/{name}")["state"] for name in ("a", "b", "broken")] == [
        "finished",
        "finished",
        "stopped",
    ]


def test_declared_gpus_and_environments_reach_the_workers_and_a_missing_gpu_is_named(project):
    with zipfile.ZipFile("code.zip", "w") as archive:
        archive.write("sim.py", "top/shipped.py")  # Ray takes the top folder off
    more = (
        'gpus = 0.6\nworkers = 3\nruntime_env.env_vars.MARK = "${HOME}/m"\n'
        f'runtime_env.py_modules = ["{(project.path / "code.zip").as_uri()}"]'
    )
    proxy = noted(20, 'log = "proxy", gate = "go"', more).replace("sim.py", "shipped")
    project.write("c.toml", box(noted(2), proxy))
    assert "needs GPU: 0.6, and no node has that" in project.start(
        "run", "c.toml", *QUIET, on_ray=True, CUDA_VISIBLE_DEVICES=""
    ).end(1)
    driver = project.start(
        "run", "c.toml", "--resources", "GPU=2", *QUIET, on_ray=True, CUDA_VISIBLE_DEVICES="0,1"
    )
    driver.until(lambda: len(starts(project, "proxy")) == 2)
    mark = f"{os.environ['HOME']}/m"
    assert {(call["gpus"], call["mark"]) for call in starts(project, "proxy")} == {("0", mark), ("1", mark)}
    assert {call["slot"] for call in starts(project, "proxy") + starts(project)} <= set("0123")
    assert len({call["slot"] for call in starts(project, "proxy")}) == 2
    project.write("go", "")
    assert "The proxy asked for a GPU, but" in driver.end() or not why_no_gpu()


def test_a_target_runs_as_if_the_user_had_started_it_and_alone_gets_its_secret(project):
    project.write(
        "probe.sh", 'echo "$1 $(nice) $(cat /proc/self/oom_score_adj) $RIG_TOKEN" >> seen; echo 0.1'
    )
    target, proxy = (f'command = ["sh", "probe.sh", "{name}"]\nruns = 1' for name in ("target", "proxy"))
    project.write("c.toml", box(f'{target}\nsecrets = ["RIG_TOKEN"]', proxy))
    # Without these two capabilities, root can raise a priority no more than any user can.
    unprivileged = ["setpriv", "--bounding-set=-sys_nice,-sys_resource"] * (os.getuid() == 0)
    before = ["choom", "-n", "700", "--", "nice", "-n", "3", *unprivileged]
    project.start("run", "c.toml", *QUIET, before=before, on_ray=True, RIG_TOKEN="s3cret").end()
    nice = os.nice(0) + 3
    assert set((project.path / "seen").read_text().splitlines()) == {
        f"target {min(19, nice)} 700 s3cret",
        f"proxy {min(19, nice + 10)} 1000 ",
    }


def test_the_quadruped_runs_to_its_summary(project):
    small = ["--set", "proxy.runs=40", "--set", "target.runs=12", "--set", "search.settings.scout.epochs=100"]
    said = project.start("run", "quadruped", "--strategy", "scout", *small, "--no-mlflow").end()
    failures = [row for row in project.rows(folder="runs/quadruped") if row["failed"] == "true"]
    assert f"of {len(failures)} real failures" in said and "How often: " in said
    assert all((project.path / "runs/quadruped" / row["files"] / "path.png").is_file() for row in failures)
    assert (project.path / "runs/quadruped/report.html").is_file()
