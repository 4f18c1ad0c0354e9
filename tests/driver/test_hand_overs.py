"""A result belongs to one run and one scenario, and our own faults cost the user nothing."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import psutil
import pytest

import weakspot
from tests.support.campaigns import rows
from tests.support.project import isolation, lacking, wait_for

LINE = {"x": {"low": 0.0, "high": 1.0, "step": 0.001}}
FORKS = {
    "a daemon": "if not os.fork():\n    os.setsid()\n    if os.fork(): sys.exit(0)\n    time.sleep(2); os._exit(0)",
    "a child that returns": "if not os.fork(): return -1",
    "a child that raises": "if not os.fork(): raise ValueError",
}
RIG = '#!/bin/sh\necho "$1 $2" >> truth.log\necho "$2"\n'


def create(target, folder="runs/c", **overrides):
    definition = {"name": "c", "failure": {"below": 0.5}, "space": LINE, "search": {"strategy": "random"}}
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        campaign = weakspot.create(
            definition | {"target": {"runs": 4, **target}},
            folder,
            overrides={key.replace("__", "."): value for key, value in overrides.items()},
        )
    campaign.notices = " ".join(str(notice.message) for notice in notices)
    return campaign


def rig(project, **overrides):
    project.write("rig.sh", RIG).chmod(0o755)
    return create({"command": ["./rig.sh", "{id}", "{x}"]}, **overrides)


def truth():
    return [tuple(line.split()) for line in Path("truth.log").read_text().splitlines()]


def results(campaign):
    return [(row["id"], str(row["score"])) for row in rows(campaign) if row["state"] == "done"]


def forking(project, fork):
    body = f"{fork}\ntime.sleep(0.05)\nopen('truth.log', 'a').write('ran\\n')\nreturn s['x']".replace(
        "\n", "\n  "
    )
    project.write("forks.py", f"import os, sys, time\ndef rig(s):\n  {body}")


@pytest.mark.parametrize("fork", FORKS.values(), ids=FORKS)
def test_a_forked_child_never_answers(project, fork):
    forking(project, fork)
    campaign = create({"python": "forks.py:rig"})
    campaign.run()
    assert [row["score"] for row in rows(campaign)] == [row["x.x"] for row in rows(campaign)]
    assert len(truth()) == 4


def test_a_child_that_is_forked_while_loading_takes_no_run(project):
    project.write("forks.py", "import os\nos.fork()\ndef rig(s): return s['x']")
    campaign = create({"python": "forks.py:rig", "timeout": 5})
    campaign.run()
    assert [row["score"] for row in rows(campaign)] == [row["x.x"] for row in rows(campaign)]


def test_a_callable_that_forks_makes_no_second_driver(project):
    forking(project, FORKS["a child that returns"])
    campaign = create({"python": "forks.py:rig"})
    code = "import forks, weakspot; weakspot.open('runs/c').run({'target': forks.rig})"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
    assert [row["score"] for row in rows(campaign)] == [row["x.x"] for row in rows(campaign)]
    assert len(truth()) == 4


@pytest.mark.parametrize("batch", [5, 2])
def test_after_a_restore_the_receipts_give_back_each_run_once(project, batch):
    rig(project).run()
    shutil.copy("runs/c/ledger.jsonl", "backup")
    (campaign := rig(project, target__runs=8)).run()
    before = rows(campaign)
    shutil.copy("backup", "runs/c/ledger.jsonl")
    assert rows(campaign) == before
    assert Path("runs/c/ledger.jsonl").read_bytes() == Path("backup").read_bytes()
    campaign = rig(project, target__runs=10, search__batch=batch)
    assert "t0005, t0006, t0007, t0008" in campaign.notices
    campaign.run()
    assert results(campaign) == truth() and rows(campaign)[:8] == before
    assert len({x for _, x in truth()}) == 10


def test_the_receipts_of_another_campaign_count_for_nothing(project):
    rig(project, seed=1).run()
    shutil.move("runs/c/receipts", "theirs")
    shutil.rmtree("runs/c")
    os.remove("truth.log")
    rig(project)
    shutil.move("theirs", "runs/c/receipts")
    (campaign := rig(project)).run()
    assert results(campaign) == truth() and len(truth()) == 4
    assert "t0001.1, t0002.1" in project.cli("status", "runs/c").out


def test_a_receipt_that_names_no_scenario_is_never_guessed_at(project):
    """As 0.1 wrote them. t0001 was pending in the backup, and t0002 not yet proposed."""
    campaign = rig(project, search__initial=1)
    campaign.ask(1)
    for name in ("t0001.1", "t0002.1"):
        project.write(f"runs/c/receipts/{name}.start", "")
        project.write(f"runs/c/receipts/{name}.json", '{"score": 7.0}')
    campaign.run()
    assert [row["state"] for row in rows(campaign)] == ["unknown", "unknown", "done", "done"]
    assert results(campaign) == truth()


def test_runs_with_such_receipts_are_not_made_again_after_a_restore(project):
    rig(project).run()
    shutil.copy("runs/c/ledger.jsonl", "backup")
    rig(project, target__runs=8).run()
    for path in Path("runs/c/receipts").iterdir():
        path.write_text('{"score": 7.0}' if path.suffix == ".json" else "")
    shutil.copy("backup", "runs/c/ledger.jsonl")
    campaign = rig(project, target__runs=10)
    old = project.write("old.csv", "x,score\n0.5,1")
    assert "t0005 was made before" in project.refused("import", "runs/c", old, "--system", "target")
    campaign.run()
    assert [row["state"] for row in rows(campaign)] == ["done"] * 4 + ["unknown"] * 4 + ["done"] * 2
    assert [(row["id"], str(row["x.x"])) for row in rows(campaign)] == truth()


@pytest.mark.parametrize("scenarios", ["space", "pool"])
def test_a_retry_keeps_to_the_constraints_with_the_values_that_it_would_run(project, scenarios):
    project.write("pool.csv", "x\n0.1\n0.2\n0.3")
    table = (
        "[pool]\nfile = 'pool.csv'"
        if scenarios == "pool"
        else "[space]\nx = { low = 0.0, high = 1.0, step = 0.1 }"
    )
    project.write(
        "c.toml",
        f"constraints = ['x < 0.35']\n[failure]\nabove = 1\n{table}\n[target]\nmanual = true\nruns = 6",
    )
    campaign = weakspot.create("c.toml")
    for run, x in zip(campaign.ask(2), (0.95, 0.125), strict=True):
        campaign.tell(run, error="a flat tyre", scenario={"x": x})
    assert "no longer fits" in project.refused("retry", "runs/c", "--id", "t0001")
    project.cli("retry", "runs/c", "--id", "t0002")
    assert [run.scenario for run in campaign.ask()] == [{"x": 0.125}]


def test_a_replay_runs_no_failure_that_breaks_a_constraint(project):
    campaign = create({"manual": True})
    for run, x in zip(campaign.ask(2), (0.25, 0.75), strict=True):
        campaign.tell(run, 0.1, scenario={"x": x})
    replay = ["replay", "runs/c", "--set", "constraints=['x < 0.6']"]
    assert "0.75" not in project.cli(*replay, status=1).out
    project.cli("tell", "runs/c", "--id", "r1-t0001", "--score", 1)
    assert "1 not reproduced, 1 error" in project.cli(*replay, status=1).out


ORPHAN = """
import os, subprocess, time
def rig(s):
    if not os.path.exists("pids"):
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        open("pids", "w").write(f"{os.getpid()} {child.pid}")
        os.kill(os.getppid(), 9)
        time.sleep(float(os.environ["LASTS"]))
        return 0.5
    living = [pid for pid in open("pids").read().split() if os.path.exists(f"/proc/{pid}/cwd")]
    return len(living)
"""


@pytest.mark.parametrize(("lasts", "first"), [(600, None), (0.2, 0.5)])
def test_no_run_starts_beside_one_whose_supervisor_was_killed(project, monkeypatch, lasts, first):
    monkeypatch.setenv("LASTS", str(lasts))
    project.write("orphan.py", ORPHAN)
    campaign = create({"python": "orphan.py:rig", "runs": 2, "timeout": 1.5})
    campaign.run()
    assert [row["score"] for row in rows(campaign)] == [first, 0]


@pytest.mark.slow
def test_a_new_driver_ends_the_run_that_a_killed_driver_and_supervisor_left(project, monkeypatch):
    monkeypatch.setenv("LASTS", "600")
    project.write("orphan.py", ORPHAN)
    campaign = create({"python": "orphan.py:rig", "runs": 2})
    with subprocess.Popen([sys.executable, "-c", "import weakspot; weakspot.open('runs/c').run()"]) as driver:
        pids = wait_for(lambda: os.path.exists("pids") and Path("pids").read_text().split(), "the first run")
        wait_for(
            lambda: "weakspot_host" not in str(psutil.Process(int(pids[0])).parent().cmdline()), "the kill"
        )
        driver.kill()
    campaign.run()
    assert [(row["state"], row["score"]) for row in rows(campaign)] == [("unknown", None), ("done", 0)]


FILLS = {
    "command": (
        ["./fills.sh", "{x}"],
        "fills.sh",
        '#!/bin/sh\necho ran >> truth.log\n[ -e filled ] || cat /dev/zero > runs/junk\ntouch filled\necho "$1"\n',
    ),
    "python": (
        "fills.py:rig",
        "fills.py",
        "import os\ndef rig(s):\n  open('truth.log', 'a').write('ran\\n')\n"
        "  os.system('[ -e filled ] || cat /dev/zero > runs/junk; touch filled')\n  print('done')\n  return s['x']",
    ),
}
ON_A_SMALL_DISK = """
import json, os, sys, weakspot
campaign = weakspot.create(json.loads(sys.argv[1]), "runs/c")
def states():
    return [[row["state"], row["score"] == row["x.x"]] for row in campaign.results().to_pylist()]
try:
    campaign.run()
except weakspot.WeakspotError as error:
    print(json.dumps([str(error), states()]))
os.remove("runs/junk")
campaign.run()
print(json.dumps(states()))
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILLS)
def test_a_disk_that_fills_up_during_a_run_loses_no_score_and_spends_no_budget(project, kind):
    if not isolation():
        lacking("this needs a mount namespace")
    reference, name, text = FILLS[kind]
    project.write(name, text).chmod(0o755)
    definition = {"failure": {"below": 0.5}, "space": LINE, "target": {kind: reference, "runs": 3}}
    definition["search"] = {"strategy": "random", "initial": 3}
    script = 'mkdir runs; mount -t tmpfs -o size=1m none runs; exec "$@"'
    command = [
        *isolation(),
        "unshare",
        "-m",
        "sh",
        "-ec",
        script,
        "sh",
        sys.executable,
        "-c",
        ON_A_SMALL_DISK,
    ]
    said = subprocess.run([*command, json.dumps(definition)], capture_output=True, text=True, check=True)
    (message, when_full), at_the_end = map(json.loads, said.stdout.splitlines())
    assert "No space left" in message and "runs/c" in message
    assert when_full == [["done", True], ["pending", False], ["pending", False]]
    assert at_the_end == [["done", True]] * 3 and len(truth()) == 3


def test_a_process_that_a_command_leaves_behind_holds_nothing_up_and_may_go_on_printing(project):
    script = '#!/bin/sh\n[ -e go ] || { (sleep 0.2; yes | head -c 200000 >&2 && touch go) & }\necho "$1"\n'
    project.write("rig.sh", script).chmod(0o755)
    project.write(
        "wait.sh", "#!/bin/sh\n[ $1 = t0001 ] || until [ -e go ]; do sleep 0.05; done\nexec ./rig.sh $2"
    ).chmod(0o755)
    campaign = create({"command": ["./wait.sh", "{id}", "{x}"], "runs": 2, "timeout": 30})
    campaign.run()
    assert [row["score"] for row in rows(campaign)] == [row["x.x"] for row in rows(campaign)]
