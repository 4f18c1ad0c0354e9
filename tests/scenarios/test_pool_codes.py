"""A system gets what the pool's file says."""

import json
from dataclasses import replace
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import weakspot
from orchestrator.campaign.load import load_campaign
from orchestrator.scenarios.pool import Pool
from orchestrator.store.configure import configure
from orchestrator.store.ledger import storage_at
from tests.support.project import QUIET, read_csv

HEAD = '[failure]\nbelow = 0.5\n[target]\nmanual = true\nruns = 3\n[search]\nstrategy = "random"\n'
CODES = [
    ("c", ["-8234567890123456789", "7234567890123456781", "1"]),
    ("c", ["1.10", "1.1", "2.0"]),
    ("c", ["1E5", "2E3", "7E1"]),
    ("sw_version", ["1.9", "1.10", "2.0"]),
    ("zipCode", ["01234", "12345", "23456"]),
    ("c", ["7,234,567,890,123,456,781", "1", "2"]),
    ("c", ["7234567890123456781.0", "1.0", "2.0"]),
    ("ver", ["1,10", "1,9", "2,5"]),
    ("c", ["e\u0301.bag", "a.bag", "b.bag"]),
    ("c", ['["1.10"]', '["2"]', "[]"]),
]


def campaign(project, heading, values, keys='features = ["a"]', top=""):
    lines = [f"a\t{heading}", *(f"{number}\t{value}" for number, value in enumerate(values))]
    project.write("p.csv", "\n".join(lines))
    return project.write("c.toml", f'{top}\n{HEAD}[pool]\nfile = "p.csv"\n{keys}')


def given(file, heading):
    pool = load_campaign(file).domain
    return [row[heading] for row in pool.scenarios(pool.members)]


@pytest.mark.parametrize("keys", ['features = ["a"]', ""])
@pytest.mark.parametrize(("heading", "values"), CODES)
def test_codes_keep_their_spelling_in_scenarios_sheets_and_exports(project, heading, values, keys):
    file = campaign(project, heading, values, keys)
    assert given(file, heading) == values
    project.cli("ask", file, "-n", 3, "-o", "s.xlsx")
    assert {row[3] for row in openpyxl.load_workbook("s.xlsx").active.values} == {heading, *values}
    assert {row[f"x.{heading}"].lstrip("'") for row in project.rows()} == set(values)


@pytest.mark.parametrize(
    "values",
    [["0.50", "1.25", "2.00"], ["1", "1.0", "0.10"], ["1e5", "2e5", "500"], ["1.0E5", "1E-3", "1E+05"]],
)
def test_quantities_arrive_as_numbers_only_as_features(project, values):
    assert given(campaign(project, "c", values, keys=""), "c") == [float(value) for value in values]
    assert given(campaign(project, "c", values), "c") == values


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.10", "1.9", "2.0"], ["1.10", "1.9", "2.0"]),
        (["0012", "1040", "2210"], ["0012", "1040", "2210"]),
        (["12e3", "45e1", "7e2"], ["12e3", "45e1", "7e2"]),
        (["+49", "33", "1"], ["+49", "33", "1"]),
        (["1", "NA", "3"], ["1", "NA", "3"]),
        (["2", "2.0", "3"], ["2", "2.0", "3"]),
        (["1", "", "-3"], [1, None, -3]),
        (["1.0", "2.0", "3.0"], [1.0, 2.0, 3.0]),
        (["0.5", "2", "1e-05"], [0.5, 2.0, 1e-05]),
        (["0,5", "2", "1,25"], [0.5, 2.0, 1.25]),
    ],
)
def test_a_column_that_is_no_feature_is_numbers_only_if_no_cell_changes(project, cells, values):
    assert repr(given(campaign(project, "c", cells), "c")) == repr(values)


def test_a_quantity_that_is_kept_as_text_is_still_one_in_a_rule(project):
    file = campaign(project, "c", ["0.50", "1.25", "2.00"], top='constraints = ["c < 2"]')
    assert given(file, "c") == ["0.50", "1.25"]
    scale = load_campaign(file).domain.scale("c")
    assert scale.is_context and not scale.is_category


def test_a_command_gets_the_spelling_also_from_the_folders_copy(project):
    project.write("p.csv", "speed;gap;sw;wet\n0.50;1;1;TRUE\n2.00;2,50;2.5;FALSE\n")
    command = ["sh", "-c", 'echo "$0 $*" >> seen; echo 1', "NAME", "{speed}", "{gap}", "{sw}", "{wet}"]
    systems = {
        name: {"command": [part.replace("NAME", name) for part in command], "runs": 2}
        for name in ("target", "proxy")
    }
    pool = {"file": "p.csv", "features": ["speed", "gap"]}
    weakspot.create({"failure": {"below": 0}, "pool": pool, "search": {"initial": 2}, **systems}, "c")
    Path("p.csv").unlink()
    weakspot.open("c").run()
    assert set(Path("seen").read_text().splitlines()) == {
        f"{name} {row}" for name in systems for row in ("0.50 1 1 TRUE", "2.00 2.50 2.5 FALSE")
    }


@pytest.mark.parametrize(
    ("constraint", "kept"),
    [("c < 2", ["1.10", "1.1"]), ("c == 1.1", ["1.10", "1.1"]), ("c == '1.10'", ["1.10"])],
)
def test_constraints_compare_codes_by_value_or_by_spelling(project, constraint, kept):
    file = campaign(project, "c", ["1.10", "1.1", "2.0"], top=f'constraints = ["{constraint}"]')
    assert given(file, "c") == kept


def test_a_feature_with_many_codes_is_still_learned_from(project):
    values = [str(-(2**62) - 2**40 * number - 1) for number in range(600)]
    file = campaign(project, "hash", values, keys="")
    assert given(file, "hash") == values and load_campaign(file).domain.dims == 2
    project.cli("ask", file, "-n", 3)
    for number in (1, 2, 3):
        project.cli("tell", "runs/c", "--id", f"t000{number}", "--score", number / 5)
    assert json.loads(project.cli("report", "runs/c", "--json").out)["failures"]


@pytest.mark.parametrize("keys", ['features = ["a"]', ""])
@pytest.mark.parametrize(("heading", "values"), CODES[:5])
def test_a_folder_that_holds_the_codes_as_numbers_resumes(project, heading, values, keys):
    loaded = load_campaign(file := campaign(project, heading, values, keys))
    retyped = loaded.domain.table.set_column(1, heading, pa.array(map(float, values)))
    configure(storage_at(Path("runs/c")), replace(loaded, domain=Pool(retyped, loaded.domain.layout)))
    assert "as the file spells them" in project.cli("run", file, *QUIET).err
    assert {row[heading].lstrip("'") for row in read_csv(project.cli("ask", file, "-n", 3).out)} == set(
        values
    )
    campaign(project, heading, [*values[:2], "3"], keys)
    before = project.rows()
    project.refused("run", file, *QUIET)
    assert project.rows() == before


def test_a_negative_hash_from_our_own_csv_keeps_its_digits(project):
    values = ["'-8234567890123456789", "1", "2"]
    assert given(campaign(project, "c", values), "c") == ["-8234567890123456789", "1", "2"]


def test_a_workbook_keeps_all_digits_of_a_long_whole_number(project):
    pq.write_table(pa.table({"a": [1], "hash": [7234567890123456781]}), "p.parquet")
    project.cli("ask", project.write("c.toml", HEAD + '[pool]\nfile = "p.parquet"'), "-o", "s.xlsx")
    assert openpyxl.load_workbook("s.xlsx").active["D2"].value == "7234567890123456781"
