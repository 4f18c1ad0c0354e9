"""A pool's weights and duplicate rows."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weakspot
from orchestrator.campaign.load import load_campaign
from orchestrator.scenarios.domain import nominal_values
from orchestrator.scenarios.pool import first_equal_rows
from tests.support.project import QUIET
from weakspot import InputError

CAMPAIGN = """
[failure]
below = 0.3
[target]
column = "gap"
runs = 9
[search]
strategy = "random"
[pool]
file = "pool.csv"
id = "id"
features = ["*"]
"""
REPEATED = "id,speed,gap\na,5,1.6\nb,29,0.1\nc,29.0,0.1\nd,29,0.4\ne,29,0.1\n"
WEIGHTED = "id,speed,road,n,gap\na,5,dry,1,1\nb,10,dry,0,1\nc,20,wet,5,0\nd,30,ice,2,0\ne,20,wet,2,0\n"


def campaign_file(project, rows, keys=""):
    project.write("pool.csv", rows)
    return project.write("c.toml", CAMPAIGN + keys)


CELLS = st.tuples(
    st.sampled_from([0.0, -0.0, 1.5, None]),
    st.sampled_from(["", "a"]),
    st.booleans(),
    st.sampled_from([[1.0], [1.0, 2.0], [2.0, 1.0]]),
)


@given(st.lists(st.tuples(st.booleans(), CELLS), min_size=1, max_size=30))
def test_each_row_is_matched_with_the_first_equal_one(rows):
    cells = [row for _, row in rows]
    table = pa.table(dict(zip("abcd", map(list, zip(*cells, strict=True)), strict=True)))
    chosen = [place for place, (allowed, _) in enumerate(rows) if allowed]
    expected = [next(first for first in chosen if cells[first] == cells[row]) for row in chosen]
    assert first_equal_rows(table, np.array(chosen, np.int64)).tolist() == expected


def test_duplicates_are_named_and_kept_apart(project):
    campaign_file(project, REPEATED)
    notice = "2 of the pool's 5 rows repeat an earlier one in all but the id, as 'c' does 'b'"
    assert notice in project.cli("check", "c.toml").out
    assert notice in project.cli("run", "c.toml", *QUIET).err
    assert project.status()["target"]["failures"] == 3
    assert "repeat" not in project.cli("check", "c.toml", "--set", "pool.duplicates=keep").out


def test_merged_rows_are_one_scenario(project):
    campaign_file(project, REPEATED, 'duplicates = "merge"')
    assert "leaves 3 scenarios" in project.cli("run", "c.toml", *QUIET).err
    assert {row["row"]: row["failed"] for row in project.rows()} == {"a": "false", "b": "true", "d": "false"}


def test_a_run_of_a_copy_is_a_run_of_the_merged_scenario(project):
    campaign_file(project, REPEATED)
    project.cli("import", "c.toml", project.write("old.csv", "id,score\ne,0.1"), "--system", "target")
    project.cli("run", "c.toml", "--set", "pool.duplicates=merge", *QUIET)
    assert sorted(row["row"] for row in project.rows()) == ["a", "d", "e"]
    project.cli("replay", "runs/c", status=1)  # the failure is still there


def test_a_constraint_comes_before_the_merging(project):
    path = campaign_file(project, REPEATED, 'duplicates = "merge"')
    domain = load_campaign(path, {"constraints": ["id != 'b'"]}).domain
    assert domain.column_at("id", domain.members) == ["a", "c", "d"]


def test_weights_give_the_sample_and_the_nominal_scenario(project):
    domain = load_campaign(campaign_file(project, WEIGHTED, 'weight = "n"')).domain
    assert domain.feature_columns == ["speed", "road"]
    assert nominal_values(domain) == {"speed": 20, "road": "wet"}
    drawn = domain.sample(4000, np.random.default_rng(0))
    assert np.bincount(drawn.member) / 4000 == pytest.approx([0.1, 0, 0.5, 0.2, 0.2], abs=0.005)


def test_merged_rows_add_up_their_weights_and_constraints_cut_them(project):
    path = campaign_file(project, WEIGHTED, 'weight = "n"\nduplicates = "merge"')
    assert load_campaign(path).domain.weights == pytest.approx([0.1, 0, 0.7, 0.2])
    assert load_campaign(path, {"constraints": ["speed < 25"]}).domain.weights == pytest.approx(
        [1 / 8, 0, 7 / 8]
    )
    with pytest.raises(InputError, match="has a n of 0"):
        load_campaign(path, {"constraints": ["speed == 10"]})


def test_random_draws_follow_the_weights_and_the_search_reaches_every_row(project):
    rows = "".join(f"r{n},{n},{1000 if n < 5 else 0},1\n" for n in range(20))
    campaign = weakspot.create(
        campaign_file(project, f"id,speed,n,gap\n{rows}", 'weight = "n"'),
        overrides={"target.runs": 20, "search.initial": 4},
    )
    campaign.run()
    runs = campaign.results().to_pylist()
    assert [run["x.speed"] < 5 for run in runs if run["purpose"] == "initial"] == [True] * 4
    assert sorted(run["x.speed"] for run in runs) == list(range(20))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wet,5", "wet,-5", r"cell D4 \(n\): a weight is a finite number, 0 or more"),
        ("wet,5", "wet,", "cell D4"),
        ("wet,5", "wet,often", "cell D4 .*no number"),
        ("wet,5", "wet,inf", "cell D4"),
        (",n,", ",m,", "has no column 'n'"),
    ],
)
def test_a_bad_weight_is_named_by_its_cell(project, old, new, message):
    with pytest.raises(InputError, match=message):
        load_campaign(campaign_file(project, WEIGHTED.replace(old, new), 'weight = "n"'))
