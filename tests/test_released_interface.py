"""What 0.1.0 made public, spelled out as it had it. Add to this file, and take nothing away.

It uses only the command and `import weakspot`, so it passes on 0.1.0 itself. Nothing here starts Ray.
"""

import json
import os
import random
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import weakspot
from tests.support.project import read_csv

QUIET = ("--no-mlflow", "--no-report")

STRATEGY_EXAMPLE = """\
from weakspot.plugins import Choices, Strategy


class Fastest(Strategy):
    def propose(self, evidence, count, rng):
        points = evidence.domain.spread_untaken(1000, evidence.taken, rng)
        best = points[(-points.x[:, 0]).argsort()[:count]]
        return Choices(best, ("the first parameter is highest",) * len(best))
"""
SURROGATE_EXAMPLE = '''\
import numpy as np

from weakspot.plugins import Surrogate


class Downhill(Surrogate):
    """Believes the opposite of the truth, so that its choices can be told from any other's."""

    def __init__(self, x, y, rng):
        assert len(x) == len(y)

    def predict(self, x):
        return -x[:, 0], np.zeros(len(x))

    def gradient(self, x):
        return np.tile([-1.0, 0.0], (len(x), 1))
'''
ENTRY_POINTS = """\
[weakspot.strategies]
fastest = my_package:Fastest
[weakspot.surrogates]
downhill = my_surrogate:Downhill
[weakspot.tasks]
my-task = my_tasks:ramp
[weakspot.preparers]
my-data = my_tasks.prepare:prepare
"""
PREPARER = """\
import click


@click.command()
@click.option("--out")
def prepare(out):
    return {"campaign.toml": "seed = 5"}
"""

POOL = """
name = "c"
[failure]
above = 0.7
[pool]
file = "pool.csv"
id = "token"
features = ["x", "y"]
[proxy]
column = "sim"
[target]
column = "real"
runs = 12
[search]
strategy = "random"
initial = 6
batch = 3
"""
BY_HAND = """
name = "c"
[failure]
metric = "gap"
below = 0.3
[space]
speed = { low = 5.0, high = 30.0, step = 0.5 }
[target]
manual = true
runs = 12
scorer = "scorer.py:smallest"
version = "1"
[search]
strategy = "random"
"""
EVERY_OTHER_KEY = """
name = "c"
seed = 3
constraints = ["speed / gap < 4"]
[failure]
metric = "ttc"
below = 0.5
[space]
speed = { low = 5.0, high = 30.0, step = 0.5, unit = "m/s" }
gap = { low = 2.0, high = 60.0, log = true }
cars = { low = 0, high = 6, integer = true }
road = { choices = ["dry", "wet"] }
[proxies.program]
command = ["echo", "{speed}"]
runs = 4
seconds = 600
timeout = 60
workers = 1
keep_files = false
[proxies.function]
python = "rig.py:rough"
runs = 5
workers = "auto"
[target]
python = "rig.py:Rig"
interpreter = INTERPRETER
options = { jerk = 2.5 }
runs = 8
seconds = 600
timeout = 60
workers = 1
version = "2"
compatible = ["1"]
keep_files = true
cpus = 1
gpus = 0
resources = { rig = 1 }
runtime_env = { env_vars = { GRIP = "0.25" } }
repeatable = true
confirm = false
replicates = 2
[search]
strategy = "fused"
initial = 2
batch = 2
audit = 0.5
settings = { fused = { variety = 2 } }
"""
RIG = """\
import os
from pathlib import Path


def rough(scenario):
    return scenario["gap"]


class Rig:
    def __init__(self, jerk):
        self.jerk = jerk

    def __call__(self, scenario, seed):
        Path(os.environ["WEAKSPOT_RUN_DIR"], "seed.txt").write_text(str(seed))
        return {"ttc": scenario["gap"] / scenario["speed"], "jerk": self.jerk, "grip": float(os.environ["GRIP"])}
"""

SURROGATE_SETTINGS = {
    "surrogate": "bnn",
    "hidden": [8, 4],
    "activation": "tanh",
    "epochs": 5,
    "learning_rate": 0.01,
    "dropout": 0.2,
    "candidates": 100,
}
SCOUT_SETTINGS = SURROGATE_SETTINGS | {
    "mi": True,
    "shortlist": 20,
    "support_clusters": [2, 3],
    "epsilon_exist": 0.05,
    "estimate": "control-variate",
    "neighbourhood": "adaptive",
    "radius": 0.1,
    "radius_range": [0.01, 0.2],
    "paired": 4,
    "unpaired": 6,
    "pick": "centre",
}
STRATEGIES = [
    ("fused", {"variety": 0.5, "screening": 0.3}),
    ("proxy-top", {}),
    ("random", {}),
    ("bams", {"candidates": 100}),
    ("bnn-c", SURROGATE_SETTINGS | {"surrogate": "mlp", "activation": "relu"}),
    ("gp-c", SURROGATE_SETTINGS | {"surrogate": "gp"}),
    ("scout", SCOUT_SETTINGS),
    ("scout", SCOUT_SETTINGS | {"estimate": "none", "activation": "elu-ln", "pick": "worst"}),
    ("scout", SCOUT_SETTINGS | {"estimate": "surrogate-n+k", "neighbourhood": "category"}),
    ("bnn-cv", SCOUT_SETTINGS | {"estimate": "surrogate", "neighbourhood": "ball", "pick": "greedy"}),
]
# These need a data set, a simulator or a cluster. A word that follows a flag is its value.
ONLY_PARSED = [
    "prepare driving -o d --out d --commonroad . --hazards 1 --nuplan . --maps . --interpreter c.toml "
    "--override a=b --open-loop c.toml --closed-loop c.toml --planner p.py:P --features text --reactive",
    "prepare manipulation -o d --out d --python python3",
    "prepare perception -o d --out d --kitti . --vkitti . --detector d.py:D",
    "run c.toml --address auto",
    "replay runs/c --address auto",
]
TASK_OPTIONS = {
    "toy-1d": {},
    "toy-2d": {},
    "quadruped": {},
    "quadruped-hardware": {},
    "quadruped-sport": {"target.options.interface": "none", "target.options.reach": 1.0},
    "manipulation": {},
    "manipulation-simpler": {},
}


def words(text):
    return set(text.split())


EXPORT_COLUMNS = words(
    "id system state origin batch seed seconds score failed row version why error files retry_of amended"
)
STATUS_KEYS = words("name strategy state target proxy proxies cost held unknown message")
SYSTEM_KEYS = words(
    "pending running done error unknown skipped void failures imported seconds used "
    "budget_runs budget_seconds runs_left seconds_left"
)
MLFLOW_METRICS = words(
    "failures coverage score cost cost.target cost.proxy cost.training "
    "target.runs_spent target.runs_left target.seconds_spent target.seconds_left target.error target.failures "
    "proxy.runs_spent proxy.runs_left proxy.seconds_spent proxy.seconds_left proxy.error proxy.failures"
)


@pytest.fixture
def pool(project):
    """c.toml, on 80 rows whose score is their x. Returns the x of each row."""
    draw = random.Random(0).random
    points = {f"s{n}": (round(draw(), 4), round(draw(), 4)) for n in range(80)}
    lines = [f"{token},{x},{y},{0.9 * x:.4f},{x},0" for token, (x, y) in points.items()]
    project.write("pool.csv", "\n".join(["token,x,y,sim,real,fixed", *lines]))
    project.write("c.toml", POOL)
    return {token: x for token, (x, _) in points.items()}


@pytest.fixture
def with_plug_ins(project, pool):
    """Runs the command in a process that has another package installed."""
    project.write("site/my_package.py", STRATEGY_EXAMPLE)
    project.write("site/my_surrogate.py", SURROGATE_EXAMPLE)
    project.write("site/my_tasks/__init__.py", "")
    project.write("site/my_tasks/prepare.py", PREPARER)
    project.write("site/my_tasks/ramp.toml", POOL)
    project.write("site/my_tasks/pool.csv", Path("pool.csv").read_text())
    project.write("site/my_package-1.0.dist-info/METADATA", "Name: my_package\nVersion: 1.0\n")
    project.write("site/my_package-1.0.dist-info/entry_points.txt", ENTRY_POINTS)
    path = os.pathsep.join(filter(None, [str(project.path / "site"), os.environ.get("PYTHONPATH")]))
    return lambda *arguments: project.start(*arguments, PYTHONPATH=path).end()


def searched_and_open(project, pool):
    """The runs that the strategy chose, and the x of the rows that it had to choose from, ascending."""
    rows = project.rows()
    initial = {row["row"] for row in rows if row["origin"] == "initial"}
    searched = [row for row in rows if row["origin"] == "search"]
    return searched, sorted(x for token, x in pool.items() if token not in initial)


def test_the_documented_strategy_runs_as_a_plug_in(project, pool, with_plug_ins):
    with_plug_ins("run", "c.toml", "--strategy", "fastest", *QUIET)
    searched, choices = searched_and_open(project, pool)
    assert [float(row["x.x"]) for row in searched] == choices[::-1][:6]
    assert {row["why"] for row in searched} == {"the first parameter is highest"}


def test_a_surrogate_runs_as_a_plug_in(project, pool, with_plug_ins):
    settings = 'search.settings.bnn-cv={surrogate="downhill", epochs=7, estimate="surrogate"}'
    with_plug_ins("run", "c.toml", "--strategy", "bnn-cv", "--set", settings, *QUIET)
    searched, choices = searched_and_open(project, pool)
    assert len(searched) == 6 and max(float(row["x.x"]) for row in searched) < choices[20]


def test_a_task_and_a_preparer_run_as_plug_ins(project, with_plug_ins):
    with_plug_ins("run", "my-task", "--out", "theirs", *QUIET)
    assert project.status("theirs")["target"]["done"] == 12
    with_plug_ins("prepare", "my-data", "--out", "made")
    assert Path("made/campaign.toml").read_text() == "seed = 5"


def test_init_check_and_version(project):
    assert project.cli("--version").out.startswith("weakspot ")
    project.cli("init")
    project.cli("init", "place")
    assert Path("campaign.toml").read_text() and Path("place/campaign.toml").read_text()
    project.cli("check", "place", "--set", "target.runs=20")
    project.cli("check", "place", "--set", "target.runs=-1", status=2)


@pytest.mark.parametrize("line", ONLY_PARSED, ids=lambda line: " ".join(line.split()[:2]))
def test_flags_that_need_data_or_a_cluster_parse(project, pool, line):
    assert "Usage:" in project.cli(*line.split(), "--help").out
    project.cli(*line.split(), "--no-such-flag", "--help", status=2)


@pytest.mark.parametrize("task", TASK_OPTIONS)
def test_the_tasks_are_known_by_name(project, task):
    assert weakspot.create(task, "runs/c", overrides=TASK_OPTIONS[task]).status()["target"]["budget_runs"] > 0


def test_run_status_and_export(project, pool):
    place = ["--address", "local", "--resources", "rig=1", "--wait", 1]
    choice = ["--seed", 4, "--strategy", "proxy-top", "--set", "target.runs=9"]
    project.cli("run", "c.toml", "--out", "there", *choice, *place, *QUIET)
    assert not list(Path("there").glob("mlflow*")) and not Path("there/report.html").exists()
    project.cli("run", "there", "--set", "target.runs=10", *QUIET)

    assert "finished" in project.cli("status", "there").out
    status = json.loads(project.cli("status", "there", "--json").out)
    assert status.keys() >= STATUS_KEYS and status["cost"].keys() >= words("target proxy training total")
    for system in (status["target"], status["proxy"], status["proxies"]["proxy"]):
        assert system.keys() >= SYSTEM_KEYS
    assert (status["name"], status["strategy"], status["state"]) == ("c", "proxy-top", "finished")
    assert [status["target"][key] for key in ("used", "runs_left", "seconds_left")] == [10, 0, None]

    rows = project.rows(folder="there")
    assert rows[0].keys() >= EXPORT_COLUMNS | {"x.x", "x.y"}
    assert [row["origin"] for row in rows] == ["initial"] * 6 + ["search"] * 4
    for row in rows:
        x = pool[row["row"]]
        assert (row["state"], float(row["score"]), row["failed"]) == ("done", x, json.dumps(x >= 0.7))
    for name, start in {"a.csv": b"id,", "a.xlsx": b"PK", "a.parquet": b"PAR1", "a.jsonl": b"{"}.items():
        project.cli("export", "there", "-o", name)
        project.cli("export", "there", "--output", f"long-{name}")
        assert all(Path(file).read_bytes().startswith(start) for file in (name, f"long-{name}"))


def test_ray_address_is_the_default_of_the_flag(project, pool, monkeypatch):
    """--resources is refused for a cluster, before anything is reached."""
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")
    project.cli("run", "c.toml", "--resources", "rig=1", *QUIET, status=2)
    monkeypatch.setenv("RAY_ADDRESS", "local")
    project.cli("run", "c.toml", "--resources", "rig=1", *QUIET)


@pytest.mark.parametrize(("name", "settings"), STRATEGIES, ids=[name for name, _ in STRATEGIES])
def test_each_strategy_runs_with_each_of_its_settings(project, pool, name, settings):
    overrides = {f"search.settings.{name}.{key}": value for key, value in settings.items()}
    campaign = weakspot.create("c.toml", overrides={"search.strategy": name, "target.runs": 9, **overrides})
    campaign.run()
    assert (campaign.status()["strategy"], campaign.status()["target"]["done"]) == (name, 9)


def test_the_keys_of_a_space_and_of_systems_that_are_called(project):
    project.write("rig.py", RIG)
    project.write("c.toml", EVERY_OTHER_KEY.replace("INTERPRETER", json.dumps(sys.executable)))
    weakspot.create("c.toml").run()
    rows = project.rows()
    assert len(rows) == 8 and {row["origin"] for row in rows} == {"initial", "search", "audit"}
    assert len({row["x.gap"] for row in rows}) == 4
    for row in rows:
        speed, gap = float(row["x.speed"]), float(row["x.gap"])
        assert (
            speed / gap < 4
            and speed % 0.5 == 0
            and row["x.cars"].isdigit()
            and row["x.road"] in ("dry", "wet")
        )
        assert (float(row["score"]), row["failed"]) == (gap / speed, json.dumps(gap / speed < 0.5))
        assert (row["metric.jerk"], row["metric.grip"], row["version"]) == ("2.5", "0.25", "2")
        assert Path("runs/c", row["files"], "seed.txt").read_text() == row["seed"]
    assert [row["score"] == row["x.speed"] for row in project.rows("program")] == [True] * 4
    assert [row["score"] == row["x.gap"] for row in project.rows("function")] == [True] * 5


def test_a_campaign_by_hand(project):
    project.write("c.toml", BY_HAND)
    project.write("scorer.py", "def smallest(scenario, log):\n    return min(log['gap'])\n")
    project.write("log.csv", "time,gap\n0,3\n1,0.125\n")
    old = project.write("old.csv", "speed,gap\n7,0.9\n")
    project.cli("import", "runs/c", old, "--system", "target", "--campaign", "c.toml", "--version", "1")
    project.cli("ask", "c.toml", "-n", 2, "-o", "first.csv")
    project.cli("ask", "c.toml", "--count", 7, "--output", "sheet.csv")
    sheet = read_csv(Path("sheet.csv").read_text())
    assert sheet[0].keys() >= words("id speed gap why") and sheet[:2] == read_csv(
        Path("first.csv").read_text()
    )
    ids = [row["id"] for row in sheet]
    cells = ["log.csv", "skipped", "error: flat tyre", "TRUE", "", "", ""]
    project.write("sheet.csv", "\n".join(["id,gap", *map(",".join, zip(ids, cells, strict=True))]))
    project.cli("tell", "c.toml", "sheet.csv")
    project.cli("tell", "runs/c", "--id", ids[4], "--score", 25)
    project.cli("amend", "runs/c", "--id", ids[4], "--score", 2.5, "--reason", "a typo")
    project.cli("tell", "runs/c", "--id", ids[5], "--score", 1)
    project.cli("amend", "runs/c", "--id", ids[5], "--void", "--reason", "wrong car")
    project.cli("skip", "runs/c", "--id", ids[6])
    project.cli("retry", "runs/c", "--id", ids[2])

    rows = {row["id"]: row for row in project.rows()}
    states = ["done", "skipped", "error", "done", "done", "void", "skipped"]
    assert [rows[id]["state"] for id in ids] == states
    assert [float(rows[ids[place]]["score"]) for place in (0, 3, 4)] == [0.125, 1, 2.5]
    assert "flat tyre" in rows[ids[2]]["error"] and "a typo" in rows[ids[4]]["amended"]
    assert [row["state"] for row in rows.values() if row["retry_of"] == ids[2]] == ["pending"]
    assert [row["score"] for row in rows.values() if row["origin"] == "imported"] == ["0.9"]
    assert project.status()["state"] == "waiting"

    replay = ("replay", "runs/c", "--set", "target.version=2")
    project.cli(*replay, "-o", "replay.csv", status=1)
    project.cli("tell", "runs/c", "--id", f"r1-{ids[0]}", "--score", 1)
    project.cli(*replay, "-o", "repeats.csv", status=1)
    repeats = [f"{row['id']},1" for row in read_csv(Path("repeats.csv").read_text())]
    project.cli("tell", "runs/c", project.write("told.csv", "\n".join(["id,gap", *repeats])))
    project.cli(*replay)
    project.cli(*replay, "--again", "--output", "again.csv", status=1)
    assert [row["id"] for row in read_csv(Path("again.csv").read_text())] == [f"r2-{ids[0]}"]


def test_approve_and_stop(project, pool):
    project.cli("import", "c.toml", project.write("old.csv", "token,score\ns0,0.5\n"), "--system", "target")
    driver = project.start("run", "c.toml", "--set", "target.confirm=true", *QUIET)
    held = driver.until(lambda: project.status()["held"])
    assert project.status()["state"] == "waiting"
    project.cli("approve", "runs/c", "--id", held[0])
    driver.until(lambda: project.status()["target"]["done"] == 2)
    project.cli("stop", "runs/c")
    driver.end(1)
    assert project.status()["target"]["used"] == 1


def test_replay(project, pool):
    project.cli("run", "c.toml", "--strategy", "proxy-top", *QUIET)
    place = ["--address", "local", "--resources", "rig=1", "--wait", 1]
    project.cli(
        "replay", "runs/c", "--set", "target.version=2", "--per-mode", 1, "--junit", "a.xml", *place, status=1
    )
    project.write("new.toml", POOL.replace('"real"', '"fixed"'))
    project.cli("replay", "runs/c", "--campaign", "new.toml", "--junit", "b.xml")
    before, after = (ElementTree.parse(name).findall("testsuite/testcase") for name in ("a.xml", "b.xml"))
    assert 0 < len(before) < len(after) == project.status()["target"]["failures"]
    assert all(case.find("failure") is not None for case in before)
    assert all(case.find("failure") is None for case in after)


@pytest.mark.slow
def test_report(project, pool):
    project.cli("run", "c.toml", "--strategy", "proxy-top", "--set", "target.runs=16", *QUIET)
    found = json.loads(project.cli("report", "runs/c", "--json").out)
    assert (found["name"], found["runs"]) == ("c", 16)
    assert found["failures"] == project.status()["target"]["failures"]
    assert found["modes"][0].keys() >= words("rule runs worst typical matching matching_failures thin")
    assert found["rate"].keys() >= words("estimate low high runs unresolved proxy")
    assert found["proxies"]["proxy"].keys() >= words("verdict pairs correlation missed false_alarms")
    assert found["outlook"].keys() >= words("verdict runs_since_new_mode untested")
    assert found["outlook"]["untested"][0].keys() >= words("rule share")
    project.cli("run", "c.toml", "--out", "other", *QUIET)
    project.cli("report", "runs/c", "-o", "one.html")
    project.cli("report", "runs/c", "other", "--output", "two.html")
    assert all("</html>" in Path(name).read_text() for name in ("one.html", "two.html"))


@pytest.mark.slow
def test_bench(project, pool):
    flags = ["--seeds", 2, "--jobs", 1, "--out", "trials", "--set", "target.runs=9"]
    table = project.cli("bench", "c.toml", "--strategy", "random", "--strategy", "proxy-top", *flags).out
    assert "random" in table and "proxy-top" in table and list(Path("trials").iterdir())


@pytest.mark.slow
def test_the_mlflow_variables_and_metrics(project, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{project.path}/team.db")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "team")
    system = {"python": lambda scenario: scenario["x"], "runs": 6, "seconds": 600}
    definition = {"failure": {"above": 0.1}, "space": {"x": {"low": 0, "high": 1}}}
    weakspot.create({**definition, "proxy": system, "target": system}, "runs/c").run(mlflow=True)
    client = MlflowClient(uri)
    (run,) = client.search_runs([client.get_experiment_by_name("team").experiment_id])
    assert run.data.metrics.keys() >= MLFLOW_METRICS and run.data.metrics["target.runs_spent"] == 6


def test_the_python_names(project):
    assert set(weakspot.__all__) >= words("Campaign InputError Run WeakspotError create open")
    definition = {
        "name": "c",
        "failure": {"above": 0.8},
        "space": {"wind": {"low": 0, "high": 1}},
        "proxy": {"python": lambda scenario: 0.0, "runs": 10},
        "target": {"manual": True, "runs": 15},
    }
    created = weakspot.create(campaign=definition, folder="runs/c", overrides={"target.runs": 3})
    campaign = weakspot.open(folder=created.folder)
    assert isinstance(campaign, weakspot.Campaign) and campaign.folder == Path("runs/c").resolve()
    campaign.run(systems={"proxy": lambda scenario: scenario["wind"]}, mlflow=False)
    first, second, third = campaign.ask(count=3)
    assert isinstance(first, weakspot.Run) and isinstance(first.seed, int) and first.why
    campaign.tell(run=first, score={"score": 0.9})
    campaign.tell(second.id, 0.1, scenario={"wind": 0.25})
    campaign.tell(third, error="no battery")
    assert campaign.ask() == [] and campaign.status() == project.status()

    table = campaign.results()
    assert set(table.column_names) >= EXPORT_COLUMNS - {"row"}
    rows = table.to_pylist()
    assert [(row["x.wind"], row["failed"]) for row in rows if row["system"] == "target"] == [
        (first.scenario["wind"], True),
        (0.25, False),
        (third.scenario["wind"], None),
    ]
    assert {row["score"] == row["x.wind"] for row in rows if row["system"] == "proxy"} == {True}
    with pytest.raises(weakspot.InputError) as refusal:
        weakspot.open("nowhere")
    assert isinstance(refusal.value, weakspot.WeakspotError)
