"""`weakspot predict`, `Campaign.predict` and `Campaign.findings`."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import load_workbook

import weakspot
from tests.support.project import read_csv

SPACE = {
    "speed": {"low": 0, "high": 30, "unit": "m/s", "distribution": {"name": "norm", "loc": 10, "scale": 4}},
    "road": {"choices": ["dry", "wet"], "weights": [3, 1]},
    "puddles": {"low": 1, "high": 9, "integer": True, "when": "road == 'wet'"},
}
SLOW, FAST = {"speed": 3.0, "road": "dry"}, {"speed": 27.5, "road": "wet", "puddles": 2}


def played(folder, target, **tables):
    table = {"name": "c", "target": {"manual": True, "runs": 30}, "search": {"strategy": "random"}, **tables}
    campaign = weakspot.create(table, folder)
    campaign.run({"target": target})
    return campaign


@pytest.fixture(scope="module")
def car(tmp_path_factory):
    return played(
        tmp_path_factory.mktemp("car") / "c",
        lambda scenario: scenario["speed"],
        failure={"above": 13},
        space=SPACE,
        constraints=["road == 'wet' or speed > 2"],
    )


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """A pool whose rows 000 to 059 fail from a mass of 40 on. Its last row repeats the features of the first."""
    file = tmp_path_factory.mktemp("cache") / "pool.csv"
    rows = [f"{n:03},{n},{'ab'[n % 2]},{n % 7}" for n in range(60)]
    file.write_text("\n".join(["id,mass,grip,bay", *rows, "twin,0,a,3"]))
    return played(
        file.with_name("c"),
        lambda scenario: scenario["mass"],
        failure={"above": 40},
        pool={"file": str(file), "id": "id", "features": ["mass", "grip"]},
        constraints=["mass != 50", "bay < 9"],
    )


def predicted(project, campaign, text):
    return read_csv(project.cli("predict", campaign.folder, project.write("plan.csv", text)).out)


def test_python_keeps_the_order_and_takes_any_kind_of_table(car):
    table = car.predict([SLOW, FAST, SLOW])
    assert table.column_names == ["x.speed", "x.road", "x.puddles", "chance", "chance.score", "outside"]
    slow, fast, again = table["chance"].to_pylist()
    assert again == pytest.approx(slow) and slow < 0.1 and fast > 0.9
    assert table["chance.score"] == table["chance"] and table["x.puddles"].to_pylist() == [None, 2, None]
    columns = {"speed": np.array([3, 27.5, 3]), "road": ["dry", "wet", "dry"], "puddles": [None, 2, None]}
    for same in (columns, pa.table(columns), pa.table(columns).to_pandas(), table):
        assert car.predict(same) == table
    assert car.predict([{"speed": np.int64(3), "road": np.str_("dry")}])["chance"][0].as_py() < 0.1
    assert car.predict([]).schema.names == table.column_names


@pytest.mark.parametrize("scenarios", [SLOW, "plan.csv", [3.0], None, {"speed": [1], "road": []}])
def test_python_refuses_what_is_no_table(car, scenarios):
    with pytest.raises(weakspot.InputError, match="list of dicts"):
        car.predict(scenarios)


def test_the_command_puts_the_likeliest_first_and_keeps_the_users_columns(project, car):
    text = "Case;Speed [m/s];ROAD;puddles;offset;n;n\n"
    text += "007;3,5;Dry;;-1;a;b\n08;13,25;wet;2;2;c;d\nmax;3,5;dry;n/a;3;e;f\n"
    rows = predicted(project, car, text)
    assert rows == sorted(rows, key=lambda row: -float(row["chance"]))
    assert sorted(list(row.values())[:7] for row in rows) == [
        ["007", "-1", "a", "b", "3.5", "dry", ""],
        ["08", "2", "c", "d", "13.25", "wet", "2"],
        ["max", "3", "e", "f", "3.5", "dry", ""],
    ]
    expected = car.predict([{**FAST, "speed": 13.25}])["chance"][0].as_py()
    assert float(rows[0]["chance"]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("cells", "speeds"),
    [
        (["1.250", "2.5", "+3", "1.5e1"], [1.25, 2.5, 3, 15]),
        (["1,250", "2,5", "1,234E+01"], [1.25, 2.5, 12.34]),
        (["1.250", "2,5", "1.000,5"], [1250, 2.5, 1000.5]),
    ],
)
def test_numbers_are_read_in_their_columns_style(project, car, cells, speeds):
    rows = predicted(project, car, "road;speed\n" + "".join(f"dry;{cell}\n" for cell in cells))
    assert sorted(float(row["x.speed"]) for row in rows) == sorted(speeds)


def test_text_stays_text_in_a_spreadsheet(project, car):
    assert predicted(project, car, "=note,speed,road\n=1+1,3,dry\n")[0]["'=note"] == "'=1+1"
    project.cli("predict", car.folder, "plan.csv", "-o", "out.xlsx")
    cell = load_workbook("out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_rows_outside_are_marked_and_get_a_chance_where_there_is_one(car):
    scenarios = [SLOW, {**FAST, "speed": 31}, {**SLOW, "speed": 1}, {**SLOW, "speed": 1e300}]
    with pytest.warns(UserWarning, match="3 rows"):
        table = car.predict(scenarios)
    assert table["outside"].to_pylist() == [None, "bounds", "constraints", "bounds"]
    assert table["x.speed"].to_pylist() == [3, 31, 1, 1e300]
    assert [chance and chance > 0.5 for chance in table["chance"].to_pylist()[1::2]] == [True, None]


def test_a_value_that_should_be_absent_is_left_out(car):
    with pytest.warns(UserWarning, match="puddles has a value only when"):
        assert car.predict([{**SLOW, "puddles": 4}]) == car.predict([SLOW])


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("3,wett,2", "cell B3 (road): 'wett' names no one of the choices. Did you mean 'wet'?"),
        (",dry,", "cell A3 (speed): it is empty; fill it in"),
        ("1e999,dry,", "cell A3 (speed): '1e999' is no finite number"),
        ("3,wet,", "cell C3 (puddles): puddles needs a value"),
        ("3,wet,2.5", "cell C3 (puddles): it is a whole number"),
    ],
)
def test_a_bad_cell_is_named(project, car, row, said):
    project.write("plan.csv", f"speed,road,puddles\n3.5,dry,\n{row}\n")
    assert f"plan.csv, {said}" in project.refused("predict", car.folder, "plan.csv")


def test_bad_arguments_are_refused(project, car):
    plan = project.write("plan.csv", "sped,road\n3,dry\n")
    assert "no column 'speed'" in project.refused("predict", car.folder, plan)
    for arguments in ([], [plan, "--draw", 1], ["--draw", 1_000_001], ["--draw", 1, "-o", "out.txt"]):
        project.refused("predict", car.folder, *arguments)
    assert "itself" in project.refused("predict", car.folder, plan, "-o", "plan.csv")
    assert "belongs" in project.refused("predict", car.folder, "--draw", 1, "-o", car.folder / "ledger.jsonl")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "jsonl"])
@pytest.mark.parametrize("name", ["car", "cache"])
def test_an_export_is_a_file_of_scenarios(project, request, name, suffix):
    campaign = request.getfixturevalue(name)
    project.cli("export", campaign.folder, "-o", f"runs.{suffix}")
    project.cli("predict", campaign.folder, f"runs.{suffix}", "-o", "out.parquet")
    table, runs = pq.read_table("out.parquet").sort_by("id"), campaign.results()
    for column in ("id", "seed", "score", *(c for c in runs.column_names if c.startswith("x."))):
        assert table[column].to_pylist() == runs[column].to_pylist()
    assert np.mean((table["chance"].to_numpy() > 0.5) == runs["failed"].to_numpy()) > 0.85


def test_draws_follow_the_distribution_the_constraints_and_the_seed(project, car):
    first, again = (project.cli("predict", car.folder, "--draw", 3000).out for _ in range(2))
    rows = read_csv(first)
    speeds, chances = (np.array([float(row[name]) for row in rows]) for name in ("x.speed", "chance"))
    wet = np.array([row["x.road"] == "wet" for row in rows])
    assert first == again and len(rows) == 3000 and (np.diff(chances) <= 0).all()
    assert speeds.mean() == pytest.approx(10.2, abs=0.3) and wet.mean() == pytest.approx(0.25, abs=0.03)
    assert speeds[wet].min() < 2 < speeds[~wet].min() and not any(row["outside"] for row in rows)
    assert [bool(row["x.puddles"]) for row in rows] == wet.tolist() and speeds[:300].min() > 13


def test_a_pool_draws_the_rows_that_were_not_run(project, cache):
    said = project.cli("predict", cache.folder, "--draw", 100)
    drawn, run = [row["row"] for row in read_csv(said.out)], cache.results()["row"].to_pylist()
    assert sorted(drawn + run) == [*(f"{n:03}" for n in range(60) if n != 50), "twin"]
    assert "Only 30 scenarios" in said.err and int(drawn[0]) >= 40


def test_a_pool_goes_by_ids(project, cache):
    rows = predicted(project, cache, "id\n7\n050\n")
    assert [(row["row"], row["x.mass"], row["outside"]) for row in rows] == [
        ("050", "50", "constraints"),
        ("007", "7", ""),
    ]
    project.write("plan.csv", "id\n7\n99\n")
    assert "cell A3 (id): the pool has no such id" in project.refused("predict", cache.folder, "plan.csv")


@pytest.mark.filterwarnings("ignore:Outside")
def test_a_pool_goes_by_features_before_ids(cache):
    given = [
        ("000", 0, "a"),
        ("twin", 0, "a"),
        ("001", 55, "b"),
        ("002", 2.5, "a"),
        ("p", 70, "a"),
        ("q", 50, "b"),
    ]
    table = cache.predict([dict(zip(("id", "mass", "grip"), row, strict=True)) for row in given])
    assert cache.predict([{"mass": 7, "grip": "b"}])["row"].to_pylist() == ["007"]
    assert table["row"].to_pylist() == ["000", "twin", "055", None, None, None]
    assert table["outside"].to_pylist() == [None, None, None, None, "bounds", "constraints"]
    assert [chance > 0.5 for chance in table["chance"].to_pylist()[:4]] == [False, False, True, False]


def test_requirements_combine_and_one_without_a_model_leaves_no_chance(project):
    def campaign(*names):
        return played(
            "".join(names),
            lambda scenario: {**scenario, "crashed": 0},
            space={name: {"low": 0, "high": 1} for name in "xy"},
            requirements={name: {"metric": name, "above": 0.5} for name in names},
        )

    scenarios = [{"x": 0.1, "y": 0.1}, {"x": 0.5, "y": 0.5}, {"x": 0.1, "y": 0.9}]
    both = campaign("x", "y").predict(scenarios)
    x, y = both["chance.x"].to_numpy(), both["chance.y"].to_numpy()
    assert both["chance"].to_numpy() == pytest.approx(1 - (1 - x) * (1 - y)) and x[2] < 0.5 < y[2]
    partly = campaign("crashed", "y")
    with pytest.warns(UserWarning, match="no model yet of crashed"):
        table = partly.predict(scenarios)
    assert table["chance"].null_count == table["chance.crashed"].null_count == 3
    assert table["chance_at_least"] == table["chance.y"]
    rows = predicted(project, partly, "x,y\n0.1,0.1\n0.1,0.9\n")
    assert [row["x.y"] for row in rows] == ["0.9", "0.1"]


def test_it_needs_a_model_reads_a_run_sheet_runs_no_code_and_writes_nothing(project):
    project.write("rig.py", "open('ran', 'w')\ndef proxy(scenario): return 0")
    project.write(
        "c.toml",
        "failure.above = 0.5\nspace.x = { low = 0, high = 1 }\ntarget = { manual = true, runs = 12 }\n"
        "proxy = { python = 'rig.py:proxy', runs = 5 }",
    )
    project.cli("ask", "c.toml", "-n", 10, "-o", "sheet.csv")
    assert "no model yet" in project.refused("predict", "c.toml", "sheet.csv")
    campaign = weakspot.open("runs/c")
    for run in campaign.ask(10):
        campaign.tell(run, run.scenario["x"])

    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before, rows = files(), read_csv(project.cli("predict", "runs/c", "sheet.csv").out)
    assert sorted(row["id"] for row in rows) == [f"t{n:04}" for n in range(1, 11)]
    assert files() == before and not Path("ran").exists()


def test_findings_are_those_of_the_report(project, cache):
    findings = cache.findings()
    assert findings["modes"] and findings == json.loads(project.cli("report", cache.folder, "--json").out)
