"""The recipes, each with its real library. The test of the manual's commands parses theirs."""

import importlib.util
import itertools
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import weakspot
from tests.support.campaigns import rows
from tests.support.fmus import build_cart
from tests.support.project import ROOT, lacking, read_csv

pytestmark = pytest.mark.slow


def play(recipe, runs=8, proxy_runs=20, **overrides):
    """With a small budget, in the processes that `weakspot run` would use, but with no Ray."""
    small = {
        "target.runs": runs,
        "proxy.runs": proxy_runs,
        "search.strategy": "proxy-top",
        "search.initial": 4,
    }
    campaign = weakspot.create(f"examples/{recipe}/campaign.toml", "out", overrides=small | overrides)
    campaign.run()
    target, proxy = rows(campaign), rows(campaign, "proxy")
    assert (
        len(target) == runs
        and proxy
        and {(row["state"], row["error"]) for row in target + proxy} == {("done", "")}
    )
    assert {row["failed"] for row in target + proxy} == {True, False}
    return target


def signal(row, name):
    (file,) = Path("out/traces").glob(f"{row['id']}.*")
    return [float(sample[name]) for sample in read_csv(file.read_text())]


@pytest.fixture(autouse=True)
def examples(project):
    shutil.copytree(ROOT / "examples", "examples")


def test_gymnasium():
    for row in play("gymnasium", proxy_runs=200):
        assert 0 < row["score"] < 20  # the environment ends an episode just past 12 degrees


@pytest.fixture
def python():
    """One that has Scenic."""
    python = os.environ.get("WEAKSPOT_TEST_SCENIC") or (importlib.util.find_spec("scenic") and sys.executable)
    if not python:
        lacking("Scenic is not installed; set WEAKSPOT_TEST_SCENIC to a Python that has it")
    return python


def run_pool(recipe, column, values, holds, **target):
    """The recipe's system as the target of another campaign. Its rows, by their value of `column`."""
    folder = Path("examples", recipe)
    (folder / "pool.csv").write_text("\n".join(map(str, [column, *values])))
    (folder / "other.toml").write_text(
        f'[requirements.safe]\nholds = "{holds}"\n[pool]\nfile = "pool.csv"\n'
        f'[target]\npython = "systems.py:simulate"\nruns = {len(values)}\nrepeatable = true\n'
    )
    campaign = weakspot.create(
        folder / "other.toml", "out", overrides={f"target.{k}": v for k, v in target.items()}
    )
    campaign.run()
    return {row[f"x.{column}"]: row for row in rows(campaign)}


def test_scenic(python):
    for row in play("scenic", 4, 8, **{"target.interpreter": python, "proxy.interpreter": python}):
        speeds = signal(row, "speed")
        assert speeds[0] == pytest.approx(row["x.speed"]) and speeds[-1] < speeds[0]
        assert min(signal(row, "gap")) == pytest.approx(row["score"])
    misspelt = {
        "space.sped": {"low": 1, "high": 2},
        "target.interpreter": python,
        "proxy.interpreter": python,
    }
    with pytest.raises(weakspot.WeakspotError, match="has no param sped"):
        weakspot.create("examples/scenic/campaign.toml", "misspelt", overrides=misspelt).run()


WALL = """
model scenic.simulators.newtonian.model
param distance = 20

ego = new Object at (0, 0), with velocity (0, 3, 0)
wall = new Object at (0, globalParameters.distance), with requireVisible False
margin = Range(0, 1)
require wall.position.y > 3 + margin
require always (distance from ego to wall) > 2
record (distance from ego to wall) as gap
record ego.position as place
record "cruising" as phase
record initial wall.position as wall
record final ego.position.y as travelled
record (ego.position.y if ego.position.y > 4 else None) as late
"""


def test_every_kind_of_scenic_record_and_rejection(python):
    Path("examples/scenic/wall.scenic").write_text(WALL)
    options = {"program": "wall.scenic", "timestep": 0.5, "seconds": 2}
    runs = run_pool(
        "scenic", "distance", [0.5, 2.5, 7, 12, 20], "always (gap > 10)", interpreter=python, options=options
    )
    # The objects overlap; no scene meets the `require`; the simulation breaks the other.
    assert [runs[distance]["error"].partition(":")[0] for distance in (0.5, 2.5, 7)] == ["invalid"] * 3
    assert (runs[12]["score"], runs[20]["score"]) == pytest.approx((-4, 4))
    expected = {"min_gap": 14, "wall_y": 20, "travelled": 6, "max_place_y": 6, "min_late": 4.5}
    assert {name: runs[20][f"metric.{name}"] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("interface", ["ModelExchange", "CoSimulation"])
def test_an_fmu_that_has_events_and_ends_itself(interface):
    if not shutil.which("cc"):
        lacking("There is no C compiler, `cc`, to build an FMU")
    build_cart(Path("examples/fmu"))
    options = {"fmu": "Cart.fmu", "step": 0.5, "seconds": 6, "interface": interface}
    runs = run_pool("fmu", "speed", [1, 3, 8], "always[0,6] (damage < 1)", options=options)
    assert {speed: row["score"] for speed, row in runs.items()} == {1: 1, 3: 1, 8: -7}


def test_an_fmu():
    build = [Path(sys.executable).with_name("pythonfmu"), "build", "-f", "examples/fmu/cruise_model.py"]
    subprocess.run([*build, "-d", "examples/fmu"], check=True)
    for row in play("fmu"):
        errors = signal(row, "error")
        assert max(errors, key=abs) * row["x.slope"] < 0  # it is slow uphill, and fast downhill
        assert row["metric.no_speeding"] == pytest.approx(1.8 - max(errors))

    # In a steady wind from ahead the car falls behind, and in one from behind it doesn't.
    for wind in (25, -15):
        fixed = {"space.wind.low": wind - 0.01, "space.wind.high": wind, "space.wind.nominal": wind}
        small = {"target.runs": 2, "proxy.runs": 2, "search.strategy": "random"}
        (campaign := weakspot.create("examples/fmu/gusts.toml", f"wind{wind}", overrides=fixed | small)).run()
        for row in rows(campaign):
            (file,) = Path(f"wind{wind}/traces").glob(f"{row['id']}.*")
            assert (min(float(sample["error"]) for sample in read_csv(file.read_text())) < -0.3) == (wind > 0)


def test_an_openscenario_variation():
    from scenariogeneration import xosc

    with warnings.catch_warnings(
        record=True, action="always"
    ) as notices:  # it warns of a file that breaks ASAM's schema
        for name in ("variation", "slower_car"):
            xosc.ParseOpenScenario(f"examples/openscenario/{name}.xosc")
    assert [str(notice.message) for notice in notices] == []
    grid = set(itertools.product(range(16, 35, 2), (0, 5.5, 14), range(40, 141, 20)))
    for row in play("openscenario"):
        assert (row["x.EgoSpeed"], row["x.LeadSpeed"], row["x.Distance"]) in grid
        assert (signal(row, "speed")[0], signal(row, "gap")[0]) == (
            row["x.EgoSpeed"],
            row["x.Distance"] - 4.5,
        )


def test_the_code_on_the_page_is_the_examples_own():
    sources = [path.read_text() for path in Path("examples").glob("*/*") if path.suffix in (".py", ".toml")]
    blocks = re.findall(r"```(?:python|toml)\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.DOTALL)
    assert blocks and [block for block in blocks if not any(block in source for source in sources)] == []
