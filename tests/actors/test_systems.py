"""Systems in their child processes, driven without Ray."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import weakspot
from actors.system_runner import SystemRunner
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.workers.cluster import LocalCluster, hosted_spec
from orchestrator.store.ledger import storage_at
from tests.support.campaigns import SPACE, box, rows
from tests.support.project import wait_for

TRICKY = ["two words", "$(touch hacked); `touch hacked`", "--flag", "{seed}", "é'\"\\"]


@pytest.fixture
def runner_of(project):
    made = []

    def make(target):
        loaded = load_campaign(project.write("c.toml", box(f"runs = 1\n{target}")))
        made.append(LocalCluster().spawn(hosted_spec(loaded, "target"), loaded.campaign.target))
        return made[-1]

    yield make
    for runner in made:
        runner.close()
    wait_for(lambda: not project.leftovers(), "all processes to end", 30)


def outcome(runner, **scenario):
    return runner.run([{"id": "t1", "seed": 5, "scenario": scenario}], 0)["outcomes"][0]


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ("segfault", "SIGSEGV"),
        ("killed", "lack of memory"),
        pytest.param("stuck", "timeout of 1.5 s", marks=pytest.mark.slow),
        ("exits", "SystemExit"),
        ("nan", "the score is NaN"),
        ("text", "return a number"),
        ("none", "the result is None"),
        ("other key", "no 'score'; its keys are 'scor'"),
    ],
)
def test_whatever_goes_wrong_is_one_error_and_the_next_run_works(project, runner_of, how, cause):
    runner = runner_of(f'python = "sim.py:moody"\ntimeout = {1.5 if how == "stuck" else 60}')
    result = outcome(runner, how=how)
    assert cause in result["error"]
    assert not [process for process in project.leftovers() if process.name() == "sleep"]
    assert outcome(runner, how="well")["metrics"]["score"] == 0.9


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("echo loading; echo 0.25; echo", 0.25),
        ("printf '1e-3\\r\\n'", 0.001),
        ('echo \'{"score": true, "other": 2}\'', 1.0),
        ("echo 0.25; echo oops >&2; exit 3", "exited with status 3: oops"),
        ("echo 0.25; echo done", "ends with 'done'"),
        ("echo 0,25", "ends with '0,25'"),
        ("true", "the output is empty"),
        ("echo nan", "NaN"),
        ("yes", "printed over 100 MB"),
        ("setsid sleep 600 & sleep 600", "timeout"),
    ],
)
def test_what_a_command_prints(project, runner_of, script, expected):
    project.write("run.sh", script)
    result = outcome(runner_of(f'command = ["sh", "run.sh"]\ntimeout = {1 if "sleep" in script else 60}'))
    assert (
        expected in result["error"] if isinstance(expected, str) else result["metrics"]["score"] == expected
    )


@pytest.mark.parametrize("files", ["files/t1", ""])
@pytest.mark.parametrize("prints", ["while True: print('x' * 2**20)", "os.system('yes')"])
def test_a_python_system_that_prints_without_end_is_stopped(project, prints, files):
    project.write("loud.py", f"import os\ndef run(scenario):\n    if not scenario: return 1\n    {prints}")
    loaded = load_campaign(project.write("c.toml", box('python = "loud.py:run"\nruns = 2')))
    project.write("driver.json", '{"token": "t"}')
    runner = LocalCluster().spawn(
        hosted_spec(loaded, "target", storage_at(project.path), "t"), loaded.campaign.target
    )
    try:
        (first,) = runner.run([{"id": "t1", "seed": 0, "scenario": {"x": 1}, "files": files}], 0)["outcomes"]
        assert "printed over 100 MB" in first["error"] and outcome(runner)["metrics"]["score"] == 1
    finally:
        runner.close()
    assert not files or (project.path / files / "output.txt").stat().st_size == 2**20


def test_a_value_stays_one_argument_and_the_files_are_linked(project):
    project.write(
        "echo.py", "import json, sys\nprint(json.dumps([sys.argv[1:], json.load(sys.stdin)]))\nprint(1)"
    )
    target = {"command": [sys.executable, "echo.py", "{text}", "--seed={seed}", "{{text}}"], "runs": 5}
    definition = {"failure": {"above": 1}, "space": {"text": {"choices": TRICKY}}, "target": target}
    campaign = weakspot.create({**definition, "search": {"strategy": "random"}}, "c")
    campaign.run()
    assert sorted(row["x.text"] for row in rows(campaign)) == sorted(TRICKY)
    for row in rows(campaign):
        arguments, given = json.loads(
            (campaign.folder / row["files"] / "stdout.txt").read_text().splitlines()[0]
        )
        assert arguments == [row["x.text"], f"--seed={row['seed']}", "{text}"]
        assert given == {"id": row["id"], "seed": row["seed"], "scenario": {"text": row["x.text"]}}
    assert not Path("hacked").exists()


def test_another_interpreter_builds_the_class_once_and_sees_the_users_own_modules(project, runner_of):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "bare"], check=True)
    project.write("actors.py", "VALUE = 10")
    project.write(
        "own.py",
        "import sys, actors\nclass Counter:\n  calls = 0\n  def __call__(self, scenario):\n"
        "    self.calls += sys.prefix.endswith('bare')\n    return actors.VALUE + self.calls",
    )
    runner = runner_of('python = "own.py:Counter"\ninterpreter = "bare/bin/python"')
    assert [outcome(runner)["metrics"]["score"] for _ in range(3)] == [11, 12, 13]


def test_a_slow_run_gives_the_rest_of_its_chunk_back(project, runner_of):
    runner = runner_of('python = "sim.py:Noted"\noptions = { gate = "go" }')
    jobs = [{"id": f"p{number}", "seed": number, "scenario": {"x": 0, "y": 0}} for number in range(5)]
    assert runner.run(jobs, 0.05) == {"status": "busy", "outcomes": []}
    project.write("go", "")
    assert len(runner.finish()["outcomes"]) == 1
    assert [call["seed"] for call in project.calls()] == [0, 0]


def test_a_system_that_cannot_load_spends_no_budget(project):
    project.write("bad.py", "import no_such_simulator\ndef run(scenario): ...")
    campaign = weakspot.create(
        {"failure": {"above": 1}, "space": SPACE, "target": {"python": "bad.py:run", "runs": 5}}
    )
    with pytest.raises(weakspot.WeakspotError, match=r"no_such_simulator.*bad.py, line 1"):
        campaign.run()
    assert campaign.status()["target"]["used"] == 0


def test_a_command_finds_no_file_of_the_run_before(project, runner_of):
    project.write("run.sh", '[ "$2" = 1 ] && echo 0.9 > "$1/result"; cat "$1/result"')
    runner = runner_of('command = ["sh", "run.sh", "{run_dir}", "{x}"]')
    assert outcome(runner, x=1)["metrics"]["score"] == 0.9
    assert "exited with status 1" in outcome(runner, x=2)["error"]


def test_a_run_that_must_leave_a_receipt_never_starts_without_one(project):
    """The folder has no heartbeat with this runner's token, as when another driver has taken it over."""
    loaded = load_campaign(project.write("c.toml", box('python = "sim.py:Noted"\nruns = 1')))
    runner = LocalCluster().spawn(
        hosted_spec(loaded, "target", storage_at(project.path), "old"), loaded.campaign.target
    )
    job = {"id": "t1", "seed": 5, "scenario": {"x": 0, "y": 0}}
    project.write("receipts/t1.1.start", "")

    def with_receipt(name):
        files = {part: f"receipts/{name}.{part}" for part in ("start", "reserved", "result")}
        return [{**job, "receipt": {**files, "run": {}}}]

    assert runner.run(with_receipt("t1.1"), 0)["status"] == "refused"
    assert "can't write" in runner.run(with_receipt("no/folder/t1.1"), 0)["cause"]
    runner.close()
    assert not project.calls()


@pytest.mark.parametrize("name", ["CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ZE_AFFINITY_MASK"])
def test_the_device_that_ray_gives_an_actor_reaches_its_system(project, monkeypatch, name):
    loaded = load_campaign(
        project.write("c.toml", box(f'command = ["printenv", "{name}"]\nruns = 1\ngpus = 1'))
    )
    runner = SystemRunner(hosted_spec(loaded, "target") | {"environment": dict(os.environ)})
    monkeypatch.setenv(name, "3")
    assert outcome(runner)["metrics"]["score"] == 3
    runner.close()


@pytest.mark.parametrize("loaded", [True, False])
def test_no_run_starts_in_a_folder_that_was_deleted(project, monkeypatch, loaded):
    project.write("job/rig.sh", "echo 0.25")
    file = project.write("job/c.toml", box('runs = 1\ncommand = ["sh", "rig.sh"]'))
    monkeypatch.chdir(file.parent)
    runner = SystemRunner(hosted_spec(load_campaign("c.toml"), "target") | {"home": "."})
    try:
        assert not loaded or outcome(runner)["metrics"]["score"] == 0.25
        shutil.rmtree(project.path / "job")
        (project.path / "job").mkdir()
        reply = runner.run([{"id": "t2", "seed": 5, "scenario": {}}], 0)
        assert not reply["outcomes"] and "its folder was deleted" in reply["cause"]
        assert "one Ray node on each machine" in runner.start()["cause"]
    finally:
        runner.close()


def test_the_actor_travels_to_a_node_that_has_nothing_of_ours():
    """A function under `functools.cache`, for one, would travel by its name alone."""
    script = (
        "import sys, cloudpickle, actors.system_runner as runner\n"
        "from orchestrator.driver.workers.ray_cluster import TRAVELLING\n"
        "for name, module in list(sys.modules.items()):\n"
        "    if name.startswith(TRAVELLING): cloudpickle.register_pickle_by_value(module)\n"
        "data = cloudpickle.dumps(runner.SystemRunner)\n"
        "sys.modules.update({name: None for name in sys.modules if name.startswith(('actors', 'orchestrator'))})\n"
        "cloudpickle.loads(data)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
