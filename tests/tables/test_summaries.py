"""Rows that sum up the others are no results and no scenarios."""

import pytest

import weakspot
from weakspot import InputError

HEAD = "[failure]\nbelow = 0.5\n[target]\nmanual = true\nruns = 3\n"
SPACE = HEAD + "[space]\nspeed = { low = 5.0, high = 30.0 }\ngap = { low = 1.0, high = 100.0 }\n"
RUNS = ["run 1,10,20,1.5", "run 2,20,40,0.1", "run 3,30,90,-0.4"]
SUMMARIES = [
    "Average,20,50,0.4",
    "Total,60,150,1.2",
    "Mean score,,,0.4",
    "Sum:,60,150,1.2",
    "MIN,10,20,-0.4",
    "Max,30,90,1.5",
    "Median,20,40,0.1",
    "Std. Dev.,10,36.06,0.985",
    "Summe,60,150,1.2",
    "Mittelwert,20,50,0.4",
    "Total,61,152,7",
    "Average,,,7",
]


def imported(project, lines, campaign=SPACE):
    project.write("c.toml", campaign)
    said = project.cli("import", "c.toml", project.write("i.csv", "\n".join(lines)), "--system", "target").err
    return [row["score"] for row in project.rows()], said


@pytest.mark.parametrize("summary", SUMMARIES)
def test_a_summary_is_left_out_of_an_import_and_refused_in_a_pool(project, summary):
    scores, said = imported(project, ["test,speed,gap,score", *RUNS, summary])
    assert scores == ["1.5", "0.1", "-0.4"] and "cell A5 (test)" in said
    with pytest.raises(InputError, match=r"cell A5 .* a summary"):
        weakspot.create(project.write("p.toml", HEAD + '[pool]\nfile = "i.csv"\nid = "test"'))


@pytest.mark.parametrize(
    "lines",
    [
        [*RUNS, *SUMMARIES[:2]],
        [*SUMMARIES[:2], *RUNS],
        [*RUNS[:2], "Max of Monday,,,1.5", RUNS[2]],
        [*RUNS[:2], "Monday average,15,30,0.8", RUNS[2], "Average,20,50,0.4"],
    ],
)
def test_summaries_are_found_in_any_row_and_column(project, lines):
    moved = [
        ",".join([*line.split(",")[1:], line.split(",")[0]]) for line in ["test,speed,gap,score", *lines]
    ]
    assert imported(project, moved)[0] == ["1.5", "0.1", "-0.4"]


@pytest.mark.parametrize("name", ["max", "max speed", "mean_1", "after 5 min"])
def test_a_run_or_a_scenario_with_such_a_name_among_the_others_is_data(project, name):
    lines = ["test,speed,gap,score", RUNS[0], f"{name},31,99,2", *RUNS[1:]]
    assert imported(project, lines)[0] == ["1.5", "2.0", "0.1", "-0.4"]
    pool = project.write("p.toml", HEAD + '[pool]\nfile = "i.csv"\nid = "test"')
    assert len(weakspot.create(pool, overrides={"target.runs": 9, "search.initial": 9}).ask(9)) == 4


@pytest.mark.parametrize(
    ("labels", "runs"), [("Mon Mon Average Tue Tue Average", 4), ("poor good average good poor average", 6)]
)
def test_a_label_under_each_group_is_a_summary_and_a_category_is_data(project, labels, runs):
    lines = [f"{label},{10 + row},20,1" for row, label in enumerate(labels.split())]
    assert len(imported(project, ["test,speed,gap,score", *lines])[0]) == runs


def test_a_choice_with_such_a_name_is_data_whatever_its_numbers(project):
    lines = ["test,speed,gap,score", "low,10,20,1", "low,30,90,2", "max,30,90,2"]
    scores, said = imported(project, lines, SPACE + 'test = { choices = ["low", "max"] }')
    assert len(scores) == 3 and "cell" not in said


def test_a_value_far_outside_its_bounds_is_imported_with_a_warning(project):
    scores, said = imported(project, ["speed,gap,score", "32,20,1", "108,110,2", "72,3,3"])
    assert len(scores) == 3 and "(gap)" not in said
    assert "cell A3 (speed): 108 is far outside 5 to 30, like 1 more" in said


def test_an_export_with_nothing_for_the_system_says_which_it_has(project):
    scores, said = imported(project, ["system,score,x.speed,x.gap", "sim,1,10,20", "proxy,1,10,20"])
    assert scores == [] and "no run of 'target'" in said and "proxy, sim" in said
