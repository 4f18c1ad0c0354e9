import json

import pytest

from tests.support.campaigns import rows
from tests.support.live import TRACK, track

FORMULA = TRACK.replace('metric = "margin"\nbelow = 0.0', 'holds = "always(gap > 2)"')


def amend(project, *flags, run="t0001", status=0):
    return project.cli("amend", "runs/c", "--id", run, *flags, "--reason", "seen on film", status=status)


def test_nothing_of_a_void_result_comes_back(project):
    campaign = track(FORMULA)
    campaign.tell(
        campaign.ask(1)[0], {"jerk": 9, "heat": 1, "kind": "jolt", "trace": {"time": [0, 1], "gap": [1, 1]}}
    )
    amend(project, "--void")
    amend(project, "--metric", "jerk=1")
    (row,) = rows(track(FORMULA))  # which judges any kept trace again
    assert (row["state"], row["failed"], row["kind"], row["metric.jerk"]) == ("done", None, "", 1)
    assert not {"metric.apart", "metric.heat"} & row.keys()


def test_a_value_that_was_taken_away_does_not_come_back_with_the_old_sheet(project):
    campaign = track()
    campaign.ask(1)
    project.cli("tell", "runs/c", project.write("s.csv", "id,margin,jerk\nt0001,1,9"))
    amend(project, "--metric", "jerk=")
    project.cli("tell", "runs/c", "s.csv")
    assert rows(campaign)[0]["failed"] is None
    assert "void" in amend(project, "--metric", "margin=", status=2).err
    project.cli("tell", "runs/c", project.write("s.csv", "id,margin,jerk\nt0001,1,2"))
    assert rows(campaign)[0]["failed"] is False


def test_a_mistyped_value_as_run_is_corrected_on_the_record(project):
    campaign = track()
    campaign.ask(1)
    project.cli("tell", "runs/c", project.write("s.csv", "id,speed,margin,jerk\nt0001,125,-1,1"))
    amend(project, "--as-run", "speed=12,5")
    project.cli("tell", "runs/c", "s.csv")
    (row,) = rows(campaign)
    assert (row["x.speed"], row["failed"]) == (12.5, True) and "x.speed=125" in row["amended"]


@pytest.mark.parametrize("given", ["sped=1", "speed", "speed=", "speed=fast", "cars=1.5", "road=icy"])
def test_a_bad_value_as_run_changes_nothing(project, given):
    campaign = track()
    campaign.tell(campaign.ask(1)[0], {"margin": 1, "jerk": 1})
    before = rows(campaign)
    amend(project, "--as-run", given, status=2)
    assert rows(campaign) == before


def test_a_run_that_was_made_as_drawn_after_all_counts_for_the_rate(project):
    campaign = track()
    first, *others = campaign.ask(3)
    campaign.tell(first, {"margin": -1, "jerk": 1}, scenario={"speed": 99})
    for run in others:
        campaign.tell(run, {"margin": 1, "jerk": 1})
    amend(project, "--as-run", f"speed={first.scenario['speed']}")
    rate = json.loads(project.cli("report", "runs/c", "--json").out)["rate"]
    assert (rate["runs"], rate["estimate"]) == (3, pytest.approx(1 / 3))


def test_no_retry_is_made_with_the_mistyped_values(project):
    campaign = track()
    campaign.tell(campaign.ask(1)[0], error="a flat tyre", scenario={"speed": 29.25})
    project.cli("retry", "runs/c", "--id", "t0001")
    amend(project, "--as-run", "speed=9.25")
    project.cli("retry", "runs/c", "--id", "t0001")
    found = [(row["state"], row["x.speed"]) for row in rows(campaign)]
    assert found == [("error", 9.25), ("skipped", 29.25), ("pending", 9.25)]
