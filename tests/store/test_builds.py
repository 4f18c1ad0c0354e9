"""Two builds, or two projects, are never counted together unasked; and one build is never taken for two."""

import shutil
from pathlib import Path

import pytest

import weakspot
from orchestrator.builds.replay import choose_cases
from orchestrator.campaign.build import build_of
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.launch import ClusterOptions, driving
from orchestrator.driver.replay import new_build, plan_replay, replay_launch
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.store.folder import read_folder
from tests.support.campaigns import box, rows, table
from tests.support.project import QUIET, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RIG = 'python = "rig.py:run"\nruns = 2'


def rig(project, result, folder="."):
    project.write(f"{folder}/rig.py", f"def run(scenario):\n    return {result}\n")


def run(file="c.toml", folder=None, **overrides):
    campaign = weakspot.create(file, folder, overrides={f"target.{key}": v for key, v in overrides.items()})
    campaign.run()
    return campaign.status()["target"]["counted"], campaign.status()["target"]["failures"]


@pytest.fixture
def edited(project):
    """A target that passed twice, and now always fails."""
    project.write("c.toml", box(RIG))
    rig(project, 0.1)
    run()
    rig(project, 0.95)


def test_an_edited_target_stops_every_driver(project, edited):
    ledger = Path("runs/c/ledger.jsonl").read_bytes()
    for command in (["run", "c.toml"], ["run", "runs/c", "--set", "target.runs=5"], ["shrink", "runs/c"]):
        said = project.refused(*command)
        assert "rig.py has changed" in said and "target.version" in said and 'compatible = [""]' in said
    for start in (lambda: run(runs=5), weakspot.open("runs/c").run, weakspot.open("runs/c").shrink):
        with pytest.raises(weakspot.InputError, match="has changed"):
            start()
    assert Path("runs/c/ledger.jsonl").read_bytes() == ledger


@pytest.mark.parametrize(
    ("cure", "counted"),
    [({"version": "2"}, 3), ({"version": "2", "compatible": [""]}, 5), ({"compatible": [""]}, 5)],
)
def test_its_cures(edited, cure, counted):
    assert run(runs=5, **cure) == (counted, 3)


def test_an_earlier_version_is_still_known_by_its_files(project, edited):
    run(runs=3, version="2")
    with pytest.raises(weakspot.InputError, match="has changed"):
        run(runs=4)
    rig(project, 0.1)
    assert run(runs=4) == (3, 0)


def test_a_build_with_no_result_may_be_mended(project):
    project.write("c.toml", box(RIG))
    rig(project, "1 / 0")
    with pytest.raises(weakspot.WeakspotError):
        run()
    campaign = weakspot.create("c.toml", overrides={"target.runs": 3})
    rig(project, 0.95)
    campaign.run()
    assert run(runs=4) == (2, 2)


def test_an_edit_while_the_driver_runs_stops_it_before_the_next_run(project):
    project.write("rig.sh", "echo 'echo 0.95' > new.sh.tmp; mv new.sh.tmp rig.sh; echo 0.1")
    project.write("c.toml", box('command = ["sh", "rig.sh"]\nruns = 3'))
    with pytest.raises(weakspot.WeakspotError, match="edited while"):
        run()
    assert [row["score"] for row in project.rows()] == ["0.1", "", ""]


def test_an_edited_proxy_and_an_edited_function_stop_too(project):
    def first():
        def drive(scenario):
            return 0.1

        return drive

    def drive(scenario):
        return 0.95

    rig(project, 0.1)
    parts = {"proxy": {"python": "rig.py:run", "runs": 4}}
    table(target={"python": first(), "runs": 2}, **parts).run()
    table(target={"python": first(), "runs": 3}, **parts).run()
    with pytest.raises(weakspot.InputError, match="drive has changed"):
        table(target={"python": drive, "runs": 4}, **parts).run()
    rig(project, 0.2)
    with pytest.raises(weakspot.InputError, match=r"proxy\.version"):
        table(target={"python": first()}, **parts)


FILES = {
    "rig.py": """
import math
import physics
from lib.control import gain
LIMIT = 2
COARSE = 1
def helper(x): return x * LIMIT * gain() * physics.drag()
def run(scenario, **options): return helper(math.e) if open("policy.onnx") else 0
def proxy(scenario): return COARSE * physics.rough()
if __name__ == "__main__":
    print(run({}))
""",
    "physics.py": "def drag(): return 3\ndef rough(): return 4",
    "lib/__init__.py": "",
    "lib/control.py": "from .tuning import P\ndef gain(): return P",
    "lib/tuning.py": "P = 5",
    "policy.onnx": "weights",
    "car.yaml": "mass: 6",
    "result.json": "7",
    "calls.log": "8",
    "start.sh": "python rig.py # not other.py",
    "other.py": "A = 9",
}
PYTHON = 'python = "rig.py:run"\noptions = { car = "car.yaml", output = "result.json", file = "calls.log" }'
COMMAND = 'command = ["sh", "start.sh", "--car=car.yaml", "--out", "result.json", "{x}"]'
MODULE = 'command = ["python3", "-m", "rig"]'


@pytest.mark.parametrize(
    ("system", "file", "old", "new", "differs"),
    [
        (PYTHON, "rig.py", "LIMIT = 2", "LIMIT = 2.5", True),
        (PYTHON, "rig.py", "x * LIMIT", "x / LIMIT", True),
        (PYTHON, "rig.py", "COARSE = 1", "COARSE = 1\nphysics.G = 9", True),
        (PYTHON, "physics.py", "3", "30", True),
        (PYTHON, "lib/tuning.py", "5", "50", True),
        (PYTHON, "policy.onnx", "weights", "retrained", True),
        (PYTHON, "car.yaml", "6", "60", True),
        (PYTHON, "c.toml", "{ car", "{ gain = 2, car", True),
        (PYTHON, "c.toml", ":run", ":proxy", True),
        (PYTHON, "c.toml", "runs = 2", 'runs = 2\nruntime_env.env_vars.BUILD = "b"', True),
        (PYTHON, "c.toml", "runs = 2", "runs = 9\ntimeout = 5\nworkers = 2", False),
        (PYTHON, "c.toml", "rig.py:run", "rig:run", False),
        (PYTHON, "rig.py", "COARSE = 1", "import json\nCOARSE = 2\ndef unused(): pass", False),
        (PYTHON, "rig.py", "return COARSE", "return 2 * COARSE", False),
        (
            PYTHON,
            "rig.py",
            "def helper(x): return",
            'def helper(x):\n  """Why."""\n  # How.\n  return',
            False,
        ),
        (PYTHON, "rig.py", "print(run({}))", "print(proxy({}))", False),
        (PYTHON, "rig.py", "\n", "\r\n", False),
        (PYTHON, "physics.py", "4", "40", False),
        (PYTHON, "result.json", "7", "70", False),
        (PYTHON, "calls.log", "8", "80", False),
        (COMMAND, "start.sh", "python", "python -O", True),
        (COMMAND, "rig.py", "print(run({}))", "print(proxy({}))", True),
        (COMMAND, "car.yaml", "6", "60", True),
        (COMMAND, "c.toml", '"{x}"', '"{y}"', True),
        (COMMAND, "result.json", "7", "70", False),
        (COMMAND, "other.py", "9", "90", False),
        (MODULE, "lib/tuning.py", "5", "50", True),
    ],
)
def test_what_belongs_to_a_build(project, system, file, old, new, differs):
    def build(home):
        loaded = load_campaign(f"{home}/c.toml")
        return build_of(loaded.campaign.target, loaded.source)

    for name, text in (FILES | {"c.toml": box(f"{system}\nruns = 2")}).items():
        project.write(f"before/{name}", text)
        project.write(f"after/{name}", text.replace(old, new) if name == file else text)
    assert Path("before", file).read_bytes() != Path("after", file).read_bytes()
    assert bool(build("before").differences(build("after"))) == differs


@pytest.mark.parametrize("move", [shutil.copytree, shutil.move])
@pytest.mark.parametrize("folder", [None, "{}/runs/c"], ids=["folder outside", "folder inside"])
def test_a_project_that_was_moved_or_copied_goes_on(project, move, folder):
    project.write("x/c.toml", box(RIG))
    rig(project, 0.95, "x")
    run("x/c.toml", folder and folder.format("x"))
    move("x", "y")
    assert run("y/c.toml", folder and folder.format("y"), runs=3) == (3, 3)


@pytest.mark.parametrize("system", [RIG, "manual = true\nruns = 2"], ids=["python", "manual"])
def test_another_projects_campaign_file_does_not_get_the_folder(project, system):
    for name, result in (("x", 0.1), ("y", 0.9)):
        project.write(f"{name}/campaign.toml", f"# {name}\n{box(system)}")
        rig(project, result, name)
    first = weakspot.create("x/campaign.toml")
    first.run()
    for asked in first.ask():
        first.tell(asked, 0.1)
    for command in (["run", "y/campaign.toml"], ["ask", "y"], ["tell", "y", "--id", "t0001", "--score", 1]):
        assert "holds the campaign of x/campaign.toml" in project.refused(*command)
    with pytest.raises(weakspot.InputError, match="`name`"):
        weakspot.create("y/campaign.toml")
    assert "not the build" in project.refused("run", "y", "--out", "runs/campaign")
    project.cli("status", "x")
    assert [row["score"] for row in rows(first)] == [0.1, 0.1]


def test_a_folder_of_an_earlier_format_goes_on_and_is_guarded_from_then_on(project):
    shutil.copytree(ROOT / "tests/formats/2/requirements", "c")
    project.write("c.toml", "")  # by which the folder finds its project
    project.write("sim.py", "def drive(scenario): return {'jerk': 1}\nheight = len")
    assert "called differently" in project.refused("run", "c", "--set", "target.python=sim.py:height", *QUIET)
    weakspot.open("c").run()
    project.write("sim.py", "def drive(scenario): return {'jerk': 2}")
    with pytest.raises(weakspot.InputError, match="has changed"):
        weakspot.open("c").run()


def test_an_unfinished_replay_does_not_go_on_with_another_build(project):
    def launch():
        return replay_launch(original, new_build(original, None, {}), cases, again=False)

    project.write("c.toml", box(RIG))
    rig(project, 0.95)
    run()
    found = CampaignFindings(original := read_folder(Path("runs/c")))
    cases = choose_cases(found, None, 0)
    rig(project, 0.9)  # no reason to refuse a replay
    with driving([launch()], ClusterOptions(None, {}, 0), print) as (driven,):
        plan_replay(driven.folder, original, cases, 1)
    weakspot.open("runs/c/replays/1").tell(next(iter(driven.folder.state.runs)), 0.9)
    assert launch().path.name == "1"
    rig(project, 0.1)
    assert launch().path.name == "2"
