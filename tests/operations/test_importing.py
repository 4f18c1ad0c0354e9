"""A file that is imported again adds only what is new."""

import re

import numpy as np
import pytest

from tests.support.campaigns import box, rows, table

MANUAL = box("manual = true\nruns = 5", 'command = ["true"]\nruns = 5')


def saved(numbers, digits):
    return "\n".join(["x,y,score", *(",".join(f"{n:.{digits}g}" for n in row) for row in numbers)])


def imported(project, text, system="target", name="old.csv", flags=(), status=0):
    return project.cli(
        "import", "c.toml", project.write(name, text), "--system", system, *flags, status=status
    ).err


def counted(project, system="target"):
    done = [row for row in project.rows(system) if row["state"] == "done"]
    return [",".join(f"{float(row[key]):g}" for key in ("x.x", "x.y", "score")) for row in done]


@pytest.mark.parametrize("system", ["target", "proxy"])
@pytest.mark.parametrize(("first", "then"), [(17, 6), (17, 7), (17, 9), (17, 15), (9, 17)])
def test_digits_that_a_spreadsheet_drops_make_no_new_run(project, system, first, then):
    project.write("c.toml", MANUAL)
    rng = np.random.default_rng(then)
    numbers = rng.normal(size=(200, 3)) * 10.0 ** rng.integers(-6, 3, size=(200, 3))
    imported(project, saved(numbers[:150], first), system)
    said = imported(project, saved([*numbers, numbers[0]], then), system)
    assert project.status()[system]["imported"] == 201 and re.findall(r"\d+", said)[:2] == ["51", "150"]


@pytest.mark.parametrize("other", ["0.12346,1,1", "0.123456,1,-1", "-0.123456,1,1", "0.123456,1,error"])
def test_a_row_that_differs_is_new(project, other):
    project.write("c.toml", MANUAL)
    imported(project, "x,y,score\n0.123456,1,1")
    imported(project, f"x,y,score\n{other}", name="more.csv")
    assert project.status()["target"]["imported"] == 2


def test_whole_numbers_count_to_their_last_digit(project):
    project.write("c.toml", MANUAL)
    imported(project, "x,y,score\n10000001,1,1")
    imported(project, "x,y,score\n10000000,1,1")
    assert project.status()["target"]["imported"] == 2


@pytest.mark.parametrize("system", ["target", "proxy"])
@pytest.mark.parametrize("file", ["all.csv", "all.xlsx", "all.parquet"])
def test_a_campaigns_own_export_adds_nothing(project, system, file):
    campaign = table()
    campaign.run()
    for score in (0.25, 0.5):
        project.cli("amend", "runs/c", "--id", "t0001", "--score", score, "--reason", "a typo")
    before = rows(campaign, system)
    project.cli("export", "runs/c", "-o", file)
    project.cli("import", "runs/c", file, "--system", system)
    assert rows(campaign, system) == before


OLD = ["0.1,1,25", "0.2,0.5,3", "0.3,0.25,4"]


def lines(rows):
    return "\n".join(["x,y,score", *rows])


@pytest.mark.parametrize("name", ["old.csv", "old-v2.csv"])
@pytest.mark.parametrize("right", ["0.2,0.5,0.3", "0.2,0.05,3", "0.2,0.5,error"])
def test_a_corrected_row_counts_once(project, name, right):
    project.write("c.toml", MANUAL)
    imported(project, lines(OLD))
    new = [OLD[0], right, OLD[2], "0.1,1,26"]
    for _ in range(2):
        imported(project, lines(new), name=name)
        assert counted(project) == [row for row in new if "error" not in row]
    assert f"corrected in {name}" in project.rows()[1]["amended"]


def test_a_correction_can_be_taken_back(project):
    project.write("c.toml", MANUAL)
    for rows_ in (OLD, ["0.1,1,2.5", *OLD[1:]], OLD):
        imported(project, lines(rows_))
        assert counted(project) == rows_


@pytest.mark.parametrize(
    "new",
    [["0.1,1,2.5", "0.2,0.5,0.3", "0.3,0.25,0.4"], [*OLD[1:], "0.1,1,2.5"]],
    ids=["all", "a rolling log"],
)
def test_rows_that_may_be_corrections_or_further_runs_are_not_guessed_at(project, new):
    project.write("c.toml", MANUAL)
    imported(project, lines(OLD))
    assert "--corrected" in imported(project, lines(new), status=2)
    assert counted(project) == OLD
    imported(project, lines(new), flags=["--corrected"])
    assert counted(project) == sorted(new)


def test_a_column_that_is_added_completes_the_runs(project):
    requirements = "[requirements]\nscore = { above = 9 }\njerk = { above = 1 }"
    project.write("c.toml", MANUAL.replace("[failure]\nabove = 0.8", requirements))
    imported(project, "x,y,score\n0.1,1,2")
    imported(project, "x,y,score,jerk\n0.1,1,2,5")
    assert [row["broke"] for row in project.rows()] == ["jerk"]


def test_a_proxys_corrected_row_is_refused(project):
    project.write("c.toml", MANUAL)
    imported(project, lines(OLD), "proxy")
    assert "new `version`" in imported(project, lines(["0.1,1,2.5", *OLD[1:]]), "proxy", status=2)
    assert counted(project, "proxy") == OLD


@pytest.mark.parametrize("system", ["target", "proxy"])
def test_where_builds_have_names_the_file_or_the_user_must_give_one(project, system):
    project.write("c.toml", MANUAL.replace("runs = 5", 'runs = 5\nversion = "2.10"\ncompatible = ["2.9"]'))
    assert "--version 2.10" in imported(project, lines(OLD), system, status=2)
    assert not (project.path / "runs").exists()
    imported(project, lines(OLD[:1]), system, flags=["--version", "1"])
    imported(project, "x,y,score,version\n0.2,0.5,3,2.9\n0.3,0.25,4,2.10", system, name="b.csv")
    assert [row["version"] for row in project.rows(system)] == ["1", "2.9", "2.10"]


def test_a_pools_rows_are_found_by_features_with_fewer_digits(project):
    numbers = np.random.default_rng(0).random((20, 3))
    project.write("pool.csv", saved(numbers, 17).replace("score", "note"))
    pool = '[pool]\nfile = "pool.csv"\nfeatures = ["x", "y"]'
    project.write("c.toml", f"[failure]\nabove = 1\n{pool}\n[target]\nmanual = true\nruns = 2")
    imported(project, saved([numbers[4], [7, 7, 7], numbers[2]], 6))
    assert [row["row"] for row in project.rows()] == ["5", "", "3"]
