"""Writes the sample folders of a format that has none yet: python -m tests.formats.write

Between them they hold every event, field, run state and kind of proxy run.
"""

import contextlib
import io
import json
import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import weakspot
from actors.run_files import ReceiptWriter
from orchestrator.cli.main import main
from orchestrator.driver.lanes.target import TargetLane
from orchestrator.driver.scheduler import RoundScheduler
from orchestrator.operations.asking import take
from orchestrator.operations.results import Upload, attach
from orchestrator.rate.sampling import Sampler
from orchestrator.store.events import FORMAT, DriverStarted
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Ledger
from orchestrator.store.records import seal, unseal
from tests.formats.facts import facts
from tests.support.campaigns import BY_HAND, cut_off
from tests.support.project import QUIET

SIM = """
def height(scenario):
    return 1 - abs(scenario["x"] - 0.7) - abs(scenario["y"] - 0.3)

def rough(scenario):
    if scenario["y"] > 0.85:
        raise ValueError("off the map")
    return 0.9 * height(scenario)

def rig(scenario, limit=2):
    if scenario["x"] < limit:
        raise OSError("the rig did not answer")
    print("done")
    return {"score": height(scenario), "jerk": scenario["y"]}
"""
SPACE = """
[failure]
above = 0.6
[space]
x = { low = 0.0, high = 1.0, unit = "m" }
y = { low = 0.01, high = 1.0, log = true }
[proxies.fast]
python = "models.py:rough"
runs = 24
[proxies.fine]
command = ["echo", "{x}"]
runs = 2
[proxies.old]
manual = true
[target]
python = "models.py:rig"
options = { limit = 0 }
runs = 4
timeout = 60
version = "1"
[search]
strategy = "bams"
initial = 2
batch = 2
audit = 0.5
"""
TRACED = """
def drive(scenario):
    x = scenario["x"]
    result = {"jerk": 2 * x, "kind": "crash" if x < 0.3 else None}
    return result | {"trace": {"time": [0, 1, 2], "gap": [1, x, 0.4]}} if x < 0.9 else result
"""
REQUIREMENTS = """
[requirements.smooth]
metric = "jerk"
above = 1.5
unit = "m/s³"
description = "It must not jolt."
[requirements.apart]
holds = "always (gap >= 0.3)"
[space]
x = { low = 0.0, high = 1.0 }
[proxy]
python = "models.py:drive"
runs = 16
[target]
python = "models.py:drive"
runs = 6
[search]
strategy = "random"
"""
POOL = """
constraints = ["x < 0.5"]
[failure]
above = 0.4
[pool]
file = "pool.parquet"
id = "token"
features = ["x", "town", "emb"]
[proxy]
column = "sim"
[target]
column = "real"
runs = 12
[search]
strategy = "random"
initial = 2
batch = 2
audit = 0.5
"""


def cli(*arguments, status=0):
    with (
        mock.patch.object(sys, "argv", ["weakspot", *map(str, arguments)]),
        contextlib.redirect_stdout(io.StringIO()) as out,
    ):
        assert main() == status, arguments
    return out.getvalue()


def importing(system, text, *flags):
    Path("old.csv").write_text(text)
    cli("import", "c", "old.csv", "--system", system, *flags)


def last(state):
    return [run.id for run in Ledger.open(Path("c")).state.runs.values() if run.state == state][-1]


def space():
    """Several proxies, a driver that is stopped, interrupted and killed, approvals, and changes of all kinds."""
    Path("models.py").write_text(SIM)
    Path("c.toml").write_text(SPACE)
    overrides = {}

    def changed(**more):
        overrides.update({key.replace("__", "."): value for key, value in more.items()})
        return weakspot.create("c.toml", "c", overrides=overrides)

    changed().run()
    importing("old", "x,y,score\n0.5,0.5,0.7\n2,0.1,error")
    changed(
        target__runs=5, target__options__limit=2, target__compatible=["1"], search__strategy="random"
    ).run()
    cli("retry", "c", "--id", last("error"))
    cut_off(changed(target__runs=12, target__options__limit=0, target__repeatable=True))
    campaign = changed(
        target__repeatable=False, target__version="2", target__compatible=["1"], space__x__low=0.01
    )
    with contextlib.suppress(weakspot.WeakspotError):
        campaign.run({"target": lambda scenario: cli("stop", "c") or 0.75})
    cut_off(
        changed(proxies__fast__runs=36, proxies__fast__version="b", target__replicates=2, search__batch=3)
    )
    changed(target__confirm=True, failure__above=0.5)
    folder = Folder.open(Path("c"))
    first, second, third, *_ = (run.id for run in folder.state.open)
    cli("skip", "c", "--id", first)
    cli("approve", "c", "--id", second, "--id", third)
    with folder.transaction() as transaction:  # a driver that is killed as its run ends
        transaction.add(DriverStarted(token="0123456789abcdef", host=""))
    lane = TargetLane(folder, print, RoundScheduler(folder, None))
    lane.recovered = True
    (job,) = lane.claim(shared=True).jobs
    receipt = ReceiptWriter(Path("c"), job["receipt"])
    receipt.claim()
    receipt.keep({"metrics": {"score": 0.625}, "seconds": 1.5})


def pool():
    """Columns of each type, a gap, imports, a pool that runs out, and a replay."""
    rng = np.random.default_rng(0)
    x = rng.random(16).round(3)
    columns = {"token": [f"{n:03d}" for n in range(16)], "x": x, "town": ["a", "b"] * 8}
    columns |= {"emb": rng.random((16, 3)).round(2).tolist(), "note": [None, *range(15)]}
    pq.write_table(pa.table(columns | {"sim": [None, *x[1:]], "real": (1 - x).round(3)}), "pool.parquet")
    Path("c.toml").write_text(POOL)
    weakspot.create("c.toml", "c")
    for system in ("target", "proxy"):
        importing(system, "token,score\n005,0.25")
    cli("run", "c", *QUIET)
    cli("replay", "c", status=1)
    campaign = weakspot.create("c.toml", "c", overrides={"constraints": [], "search.initial": 12})
    campaign.tell(campaign.ask(2)[0], 0.5, scenario={"x": 0.25})


def manual():
    """Run sheets, with every outcome and correction; attachments, and a run that an operator has taken."""
    Path("c.toml").write_text(BY_HAND)
    campaign = weakspot.create("c.toml", "c")
    importing("target", "speed,cars,road,min_ttc\n10,1,dry,0.1\n12,2,dry,error")
    importing("target", "speed,cars,road,min_ttc\n14,3,dry,0.2", "--version", "0.9")
    Path("c/receipts").mkdir()
    Path("c/receipts/t0099.1.start").touch()
    edited, broken, dropped, void, *_ = campaign.ask(6)
    campaign.tell(edited, {"min_ttc": 20, "jerk": 2}, scenario={"speed": 31})
    campaign.tell(broken, error="a flat tyre")
    campaign.tell(void, 1)
    cli("tell", "c", "--id", dropped.id, "--score", "skipped")
    cli("amend", "c", "--id", edited.id, "--score", 0.2, "--as-run", "speed=13", "--reason", "a typo")
    cli("amend", "c", "--id", void.id, "--void", "--reason", "wrong tyres")
    cli("retry", "c", "--id", broken.id)
    weakspot.create("c.toml", "c", overrides={"target.version": "2", "target.compatible": [""]}).ask(1)
    folder = Folder.open(Path("c"))
    attach(folder, edited.id, "a gust of wind", [Upload("brakes.log", io.BytesIO(b"warm\n"))])
    take(folder, "night shift", folder.state.affordable[0].id, "0a1b2c")


def requirements():
    """Several requirements, kinds, traces, and a formula that is added midway."""
    Path("models.py").write_text(TRACED)
    Path("c.toml").write_text(REQUIREMENTS)
    weakspot.create("c.toml", "c").run()
    weakspot.create("c.toml", "c", overrides={"requirements.late.holds": "eventually (gap > 0.5)"})
    cli(
        "amend", "c", "--id", last("done"), "--metric", "jerk=2", "--kind", "skid", "--reason", "seen on film"
    )
    Path("log.csv").write_text("time [s],gap [m]\n0,1\n1,0.2")
    cli("amend", "c", "--id", "t0001", "--score", "log.csv", "--metric", "jerk=", "--reason", "the wrong log")


def shrunk():
    """A shrink by run sheet that reaches the nominal scenario, an infinite score, and an invalid scenario."""
    Path("c.toml").write_text(BY_HAND)
    campaign = weakspot.create("c.toml", "c", overrides={"space.speed.nominal": 10, "space.cars.nominal": 1})
    importing("target", "speed,cars,road,min_ttc,kind\n10,2,dry,0.1,crash")
    cli("shrink", "c", "--runs", 3)
    campaign.tell(campaign.ask()[0], {"min_ttc": 0.2, "kind": "crash"})
    cli("shrink", "c")
    unreachable, impossible = campaign.ask(2)
    campaign.tell(unreachable, float("inf"))
    campaign.tell(impossible, {"invalid": "the cars overlap"})


def successor():
    """A campaign with the results of an earlier build, and a repeat of a changed verdict."""
    Path("c.toml").write_text(BY_HAND)
    old = weakspot.create("c.toml", "old", overrides={"target.version": "1"})
    for run, result in zip(old.ask(2), ({"min_ttc": 0.1, "kind": "crash"}, 2), strict=True):
        old.tell(run, result)
    campaign = weakspot.create("c.toml", "c", overrides={"target.version": "2", "search.earlier": ["old"]})
    campaign.tell(campaign.ask(1)[0], 0.25)
    campaign.tell(campaign.ask(1)[0], 0.25, scenario=run.scenario)
    campaign.ask(3)


def calibrated():
    """A proxy with an uncertain value, which starts from an earlier build's posterior and has its range changed."""
    Path("models.py").write_text(TRACED.replace('scenario["x"]', 'scenario["x"] * scenario.get("gain", 0.8)'))
    Path("c.toml").write_text(REQUIREMENTS)
    overrides = {"proxy.runs": 135, "proxy.calibrate.gain": {"low": 0.5, "high": 1.5}, "target.runs": 4}
    weakspot.create("c.toml", "old", overrides=overrides | {"seed": 1}).run()
    overrides |= {"target.version": "2", "search.earlier": ["old"], "search.strategy": "fused"}
    weakspot.create("c.toml", "c", overrides=overrides)
    weakspot.create(
        "c.toml", "c", overrides=overrides | {"proxy.calibrate.gain.high": 1.2, "search.batch": 2}
    ).run()


def drawn_again():
    """A rate on a few weighted scenarios, which stay in the audit's frame."""
    space = {"road": {"choices": ["dry", "wet"], "weights": [3, 1]}}
    settings = {"failure": {"above": 1}, "space": space, "target": {"manual": True, "runs": 6}}
    campaign = weakspot.create(settings | {"search": {"goal": "rate"}}, "c")
    for count in (2, 2):
        for run in campaign.ask(count):
            campaign.tell(run, run.scenario["road"] == "wet")


def compared():
    """A comparison with a proxy, which has come to its answer."""
    settings = {
        "failure": {"above": 1},
        "space": {"x": {"low": 0.0, "high": 1.0}},
        "compare": {"candidates": ["a", "b"]},
    }
    system = {"python": lambda scenario: scenario["x"] + (scenario["candidate"] == "b")}
    weakspot.create(settings | {"proxy": system | {"runs": 40}, "target": system | {"runs": 30}}, "c").run()


def enveloped():
    """An envelope that a person is in the middle of testing."""
    settings = {
        "failure": {"above": 0.7},
        "space": {"x": {"low": 0.0, "high": 1.0}},
        "target": {"manual": True, "runs": 26},
    }
    campaign = weakspot.create(settings | {"search": {"goal": "envelope", "level": 0.3}}, "c")
    for count in (17, 2):
        for run in campaign.ask(count):
            campaign.tell(run, run.scenario["x"])


def migrated():
    """A folder that began in format 1, and has been worked on in each format since."""
    shutil.copytree(Path(__file__).with_name("2") / "migrated", "c")
    campaign = weakspot.open("c")
    campaign.tell(campaign.ask()[0], 0.125)


def without_this_machine(path):
    lines = []
    for line in path.read_bytes().splitlines():
        record = unseal(line) | {"by": "user"}
        for event in record["events"]:
            event |= {key: value for key, value in (("home", "/project"), ("host", "host")) if key in event}
        lines.append(seal(record) + b"\n")
    path.write_bytes(b"".join(lines))


def write(make, destination):
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        warnings.catch_warnings(action="ignore"),
    ):
        make()
        for path in Path("c").rglob("ledger.jsonl"):
            without_this_machine(path)
        shutil.copytree("c", destination, ignore=shutil.ignore_patterns("*.lock", "traceback.txt"))
    destination.with_suffix(".csv").write_text(cli("export", destination))
    destination.with_suffix(".json").write_text(json.dumps(facts(destination), indent=1) + "\n")


if __name__ == "__main__":
    folder = Path(__file__).resolve().with_name(str(FORMAT))
    os.mkdir(folder)  # those of a released format are never written again
    Sampler.pays = lambda *_: True  # so that a few runs hold guided draws
    kinds = (
        space,
        pool,
        manual,
        requirements,
        shrunk,
        successor,
        calibrated,
        drawn_again,
        compared,
        enveloped,
        migrated,
    )
    for kind in kinds:
        write(kind, folder / kind.__name__)
