"""A file that is imported again adds only what is new."""

import numpy as np
import pytest

from tests.support.campaigns import box, rows, table

MANUAL = box("manual = true\nruns = 5", 'command = ["true"]\nruns = 5')


def saved(numbers, digits):
    return "\n".join(["x,y,score", *(",".join(f"{n:.{digits}g}" for n in row) for row in numbers)])


def imported(project, text, system="target", name="old.csv"):
    return project.cli("import", "c.toml", project.write(name, text), "--system", system).err


@pytest.mark.parametrize("system", ["target", "proxy"])
@pytest.mark.parametrize(("first", "then"), [(17, 6), (17, 7), (17, 9), (17, 15), (9, 17)])
def test_digits_that_a_spreadsheet_drops_make_no_new_run(project, system, first, then):
    project.write("c.toml", MANUAL)
    rng = np.random.default_rng(then)
    numbers = rng.normal(size=(200, 3)) * 10.0 ** rng.integers(-6, 3, size=(200, 3))
    imported(project, saved(numbers[:150], first), system)
    said = imported(project, saved([*numbers, numbers[0]], then), system)
    assert "Imported 51 results" in said and "150 known already" in said


@pytest.mark.parametrize("other", ["0.12346,1,1", "0.123456,1,-1", "-0.123456,1,1", "0.123456,1,error"])
def test_a_row_that_differs_is_new(project, other):
    project.write("c.toml", MANUAL)
    imported(project, "x,y,score\n0.123456,1,1")
    assert "Imported 1 result" in imported(project, f"x,y,score\n{other}")


def test_whole_numbers_count_to_their_last_digit(project):
    project.write("c.toml", MANUAL)
    imported(project, "x,y,score\n10000001,1,1")
    assert "Imported 1 result" in imported(project, "x,y,score\n10000000,1,1")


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


def test_a_score_that_changed_in_the_file_is_pointed_out(project):
    project.write("c.toml", MANUAL)
    imported(project, "x,y,score\n0.1,1,25\n0.2,1,3")
    assert "amend" not in imported(project, "x,y,score\n0.1,1,25\n0.2,1,3\n0.2,1,4")
    assert "amend" not in imported(project, "x,y,score\n0.1,1,26", name="another-day.csv")
    said = imported(project, "x,y,score\n0.1,1,2.5\n0.2,1,3\n0.2,1,4")
    assert said.count("amend") == 1 and "weakspot amend runs/c --id t0001 --void" in said


def test_a_pools_rows_are_found_by_features_with_fewer_digits(project):
    numbers = np.random.default_rng(0).random((20, 3))
    project.write("pool.csv", saved(numbers, 17).replace("score", "note"))
    pool = '[pool]\nfile = "pool.csv"\nfeatures = ["x", "y"]'
    project.write("c.toml", f"[failure]\nabove = 1\n{pool}\n[target]\nmanual = true\nruns = 2")
    imported(project, saved([numbers[4], [7, 7, 7], numbers[2]], 6))
    assert [row["row"] for row in project.rows()] == ["5", "", "3"]
