import pytest

import weakspot
from tests.support.campaigns import BY_HAND, rows, table


def filled_sheet(project, campaign):
    lines = project.cli("ask", campaign).out.splitlines()
    return project.write("s.csv", "\n".join(line.replace(",,", ",0.1,") for line in lines))


def test_a_run_sheet_is_not_imported_while_its_runs_are_open(project):
    sheet = filled_sheet(project, project.write("c.toml", BY_HAND))
    assert "t0001 waits for this result" in project.refused("import", "runs/c", sheet, "--system", "target")
    project.cli("tell", "runs/c", sheet)
    project.cli("import", "runs/c", sheet, "--system", "target")
    assert [row["state"] for row in project.rows()] == ["done"] * 4


def test_another_campaigns_sheet_is_refused(project):
    project.cli("ask", project.write("c.toml", BY_HAND))
    other = BY_HAND.replace("speed", "wind").replace("cars", "birds").replace("road", "sky")
    assert "another campaign's" in project.refused(
        "tell", "runs/c", filled_sheet(project, project.write("d.toml", other))
    )


@pytest.mark.parametrize("metric", ["error", "seconds", "seed"])
def test_an_export_gives_its_scores_whatever_the_metric_is_called(project, metric):
    first, second = (table(name, failure={"above": 0.8, "metric": metric}) for name in "ab")
    first.run()
    project.cli("export", "a", "-o", "a.csv")
    project.cli("import", "b", "a.csv", "--system", "target")
    assert [row["score"] for row in rows(second)] == [row["score"] for row in rows(first)]
    before = rows(first)
    project.cli("tell", "a", "a.csv")
    assert rows(first) == before


def test_a_progress_bar_in_an_error_stays_in_its_row_of_the_export(project):
    campaign = weakspot.create(project.write("c.toml", BY_HAND))
    campaign.tell(campaign.ask()[0], error="10%\r20%")
    assert [row["error"] for row in project.rows()] == ["10%\r20%", "", "", ""]


def test_a_heading_may_name_the_parameters_unit_and_no_other(project):
    project.write("c.toml", BY_HAND.replace("step = 0.5", 'unit = "m/s"'))

    def importing(headings):
        return "import", "c.toml", project.write("old.csv", f"{headings}\n12,1,dry,0.1"), "--system", "target"

    assert "speed is in m/s" in project.refused(*importing("Speed [km/h],cars,road,min_ttc"))
    assert "rename the heading to min_ttc" in project.refused(*importing("speed,cars,road,Min TTC (ms)"))
    project.cli(*importing("Speed (m/s),cars,road,min_ttc"))
    assert project.rows()[0]["x.speed"] == "12.0"
    assert "was imported" in project.refused("retry", "runs/c", "--id", "t0001")


def test_an_export_with_columns_removed_still_keeps_the_proxys_results_from_the_target(project):
    table()
    project.write("few.csv", "system,score,x.x,x.y\nproxy,0.9,0.1,0.1\ntarget,0.2,0.1,0.1")
    project.cli("import", "runs/c", "few.csv", "--system", "target")
    assert [row["score"] for row in project.rows()] == ["0.2"]


def test_a_sheet_whose_parameters_have_an_exports_names_is_no_export(project):
    text = BY_HAND.replace("speed", "system").replace("cars", "origin").replace("min_ttc", "score")
    project.cli("tell", "runs/c", filled_sheet(project, project.write("c.toml", text)))
    assert project.status()["target"]["done"] == 4
