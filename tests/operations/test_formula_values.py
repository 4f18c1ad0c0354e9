"""A formula's truth or robustness, through every way in: FALSE is a failure, and nothing overrides a log."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

import weakspot
from tests.support.campaigns import SPACE, rows

pytestmark = pytest.mark.filterwarnings("ignore:Changed ")

FORMULA = {"apart": {"holds": "always(gap > 2)"}}
BROKEN, HOLDS = ({"time": [0, 1, 2], "gap": [9, least, 9]} for least in (1.6, 5.25))


def create(target=None, **more):
    table = {"name": "c", "requirements": FORMULA, "space": SPACE, "search": {"strategy": "random"}}
    table |= {"target": {"runs": 4, **(target or {"manual": True})}, **more}
    return weakspot.create({key: value for key, value in table.items() if value is not None})


@pytest.fixture
def by_hand(project):
    project.write("broken.csv", "time,gap\n0,9\n1,1.6\n2,9")
    project.write("holds.csv", "time,gap\n0,9\n1,5.25\n2,9")
    campaign = create()
    campaign.ask(4)
    return campaign


def verdicts(campaign, system="target"):
    return [row["failed"] for row in rows(campaign, system)]


def test_from_python(by_hand):
    by_hand.tell("t0001", {"apart": False})
    by_hand.tell("t0002", np.bool_(False))
    by_hand.tell("t0003", {"apart": True})
    for typed, trace in ((1.0, BROKEN), (True, BROKEN), (False, HOLDS), (-1, HOLDS), (30, HOLDS)):
        with pytest.raises(weakspot.InputError, match="but the log gives"):
            by_hand.tell("t0004", {"apart": typed, "trace": trace})
    assert verdicts(by_hand) == [True, True, False, None]


@pytest.mark.parametrize("typed", ["true", "3", "3.3", "3.25"])
def test_a_value_that_agrees_gives_way_to_the_logs_in_any_order(project, by_hand, typed):
    value, log = ["--metric", f"apart={typed}"], ["--score", "holds.csv"]
    for run, entries in (("t0001", [value + log]), ("t0002", [value, log, value]), ("t0003", [log, value])):
        for entry in entries:
            project.cli("tell", "runs/c", "--id", run, *entry)
    assert [row["score"] for row in rows(by_hand)] == [3.25, 3.25, 3.25, None]


def test_on_the_command_line(project, by_hand):
    project.cli("tell", "runs/c", "--id", "t0001", "--score", "false")
    project.cli("tell", "runs/c", "--id", "t0002", "--metric", "apart=TRUE")
    project.cli("tell", "runs/c", "--id", "t0003", "--score", "broken.csv")
    project.refused("tell", "runs/c", "--id", "t0002", "--score", "broken.csv")
    project.refused("tell", "runs/c", "--id", "t0003", "--score", "true")
    project.refused("tell", "runs/c", "--id", "t0004", "--score", "broken.csv", "--metric", "apart=1")
    assert verdicts(by_hand) == [True, False, True, None]


def test_on_a_sheet_and_in_an_import(project, by_hand):
    book = Workbook()
    for row in (["id", "apart"], ["t0001", False], ["t0002", "FALSCH"], ["t0003", True]):
        book.active.append(row)
    book.save("s.xlsx")
    for _ in range(2):
        project.cli("tell", "runs/c", "s.xlsx")
    sheet = project.write("s.csv", "id,apart,trace\nt0004,1,broken.csv")
    assert "cell C2" in project.refused("tell", "runs/c", sheet)
    old = project.write("old.csv", "x,y,apart,trace\n0.5,0.5,TRUE,broken.csv")
    project.refused("import", "runs/c", old, "--system", "target")
    project.cli(
        "import", "runs/c", project.write("old.csv", "x,y,apart\n0.5,0.5,FALSE"), "--system", "target"
    )
    assert verdicts(by_hand) == [True, True, False, None, True]


def test_in_an_amendment(project, by_hand):
    by_hand.tell("t0001", 2.0)
    by_hand.tell("t0002", {"trace": BROKEN})
    project.cli("amend", "runs/c", "--id", "t0001", "--score", "false", "--reason", "the film")
    assert "log of t0002" in project.refused(
        "amend", "runs/c", "--id", "t0002", "--score", 1, "--reason", "no"
    )
    assert verdicts(by_hand)[:2] == [True, True]
    project.cli("amend", "runs/c", "--id", "t0002", "--score", "holds.csv", "--reason", "the wrong log")
    # A later formula is judged on the right log.
    assert rows(create(requirements={"far": {"holds": "always(gap > 5)"}}))[1]["score"] == 0.25


def test_a_typed_value_does_not_override_the_scorer(project):
    project.write("s.py", "def score(scenario, log): return max(log['heat'])")
    project.write("log.csv", "heat\n3\n90.5")
    campaign = create({"manual": True, "scorer": "s.py:score"}, requirements={"heat": {"above": 80}})
    tell = ["tell", "runs/c", "--id", campaign.ask(1)[0].id, "--score", "log.csv", "--metric"]
    assert "the log gives 90.5" in project.refused(*tell, "heat=9")
    project.cli(*tell, "heat=90")
    assert rows(campaign)[0]["score"] == 90.5


def test_a_bool_is_refused_where_the_limit_would_pass_both(project):
    campaign = create(requirements={"margin": {"below": 0.0}})
    with pytest.raises(weakspot.InputError, match="both pass"):
        campaign.tell(campaign.ask(1)[0], False)


@pytest.mark.parametrize(
    ("result", "failed"),
    [
        ({"apart": False}, True),
        ({"apart": True}, False),
        ({"apart": False, "trace": HOLDS}, True),
        ({"apart": True, "trace": BROKEN}, True),
        ({"apart": 1.0, "trace": BROKEN}, True),
        ({"apart": -1.0, "trace": HOLDS}, None),
        ({"apart": True, "trace": {"time": [0, 1], "speed": [1, 1]}}, None),
    ],
)
def test_from_a_system(project, result, failed):
    system = {"python": lambda scenario: result, "runs": 2}
    with contextlib.suppress(weakspot.WeakspotError):  # where no run gave a result
        create(system, proxy=system).run()
    campaign = create(system, proxy=system)  # which judges the kept traces again
    assert verdicts(campaign) == verdicts(campaign, "proxy") == [failed] * 2


def test_from_a_vectorized_system(project):
    campaign = create(proxy={"python": lambda s: {"apart": s["x"] > 0.5}, "vectorized": 8, "runs": 32})
    campaign.run()
    assert verdicts(campaign, "proxy") == [row["x.x"] <= 0.5 for row in rows(campaign, "proxy")] != []


@pytest.mark.parametrize("file", ["pool.csv", "pool.parquet"])
def test_from_a_pools_column(project, file):
    project.write("pool.csv", "x,held\n1,TRUE\n2,FALSE")
    pq.write_table(pa.table({"x": [1, 2], "held": [True, False]}), "pool.parquet")
    campaign = create({"column": "held", "runs": 2}, space=None, pool={"file": file, "features": ["x"]})
    campaign.run()
    assert {row["x.x"]: row["failed"] for row in rows(campaign)} == {1: False, 2: True}
