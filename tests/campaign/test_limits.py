"""A campaign beyond the limits is refused before it has cost much time or memory."""

import json
import subprocess

import pytest

import weakspot
from orchestrator.campaign import load
from orchestrator.scenarios import pool_file
from tests.support.campaigns import BY_HAND
from tests.support.project import WEAKSPOT

RANGE, MANY_RUNS = {"low": 0, "high": 1}, {"target.runs": 10**8}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({f"space.p{n}": RANGE for n in range(998)}, "space: 1,001 parameters"),
        ({"space.road": {"choices": list(range(1001))}}, "space.road: 1,001 choices"),
        ({f"space.p{n}": {"choices": list(range(1000))} for n in range(5)}, "5,003 choices in all"),
        ({"constraints": [f"speed < {99 + n}" for n in range(20_000)]}, "20,000 constraints"),
        ({f"proxies.p{n}.manual": True for n in range(21)}, "21 proxies"),
        ({"target.replicates": 10**7, **MANY_RUNS}, "10,000,000 replicates"),
        ({"search.batch": 10**7, **MANY_RUNS}, "search.batch: 10,000,000 scenarios"),
        ({"search.initial": 101, "target.replicates": 1000, **MANY_RUNS}, "search.initial: 101,000 runs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_limit_is_named(project, changes, message):
    with pytest.raises(weakspot.InputError, match=f"{message}.* over the limit"):
        weakspot.create(project.write("c.toml", BY_HAND), overrides=changes)


def test_no_sheet_is_longer_than_the_limit(project):
    project.write("c.toml", BY_HAND.replace("runs = 12", "runs = 100_000_000"))
    assert "over the limit of 100,000" in project.refused("ask", "c.toml", "-n", 10**7)


def test_the_refusal_needs_little_memory(project):
    project.write("c.toml", BY_HAND.replace('["dry", "=wet", "-ice"]', json.dumps(list(range(100_000)))))
    command = ["sh", "-c", 'ulimit -v 1000000; exec "$@"', "sh", WEAKSPOT, "check", "c.toml"]
    said = subprocess.run(command, capture_output=True, text=True)
    assert said.returncode == 2 and "line 8: space.road: 100,000 choices" in said.stderr


def test_a_folder_beyond_a_limit_still_opens(project, monkeypatch):
    weakspot.create(project.write("c.toml", BY_HAND)).ask()
    monkeypatch.setattr(load, "MAX_CHOICES", 2)
    project.refused("check", "c.toml")
    assert len(project.rows()) == 4


def test_a_pools_categories_count_for_each_row(project, monkeypatch):
    monkeypatch.setattr(pool_file, "MAX_CATEGORY_CELLS", 8)
    project.write("p.csv", "x,town\n1,Ulm\n2,Bonn\n3,Kiel")
    text = 'failure.below = 0\npool.file = "p.csv"\ntarget = { manual = true, runs = 1 }'
    assert "3 rows of p.csv times its 3 categories" in project.refused("check", project.write("c.toml", text))
