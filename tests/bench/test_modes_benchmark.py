"""`python -m benchmarks.modes`."""

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.modes import __main__ as command
from benchmarks.modes import problems
from benchmarks.modes.release import digest_of_code
from benchmarks.modes.table import RATIO, mean_of
from benchmarks.planted import PROBLEMS
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.trial import StatedRule
from tests.support.project import ROOT


def test_a_planted_problem_s_fresh_scenarios_have_its_causes():
    judge = AccountJudge(problems.planted_problem("junction"))
    assert judge.cause_shares == pytest.approx(
        {c.name: c.share for c in PROBLEMS["junction"].causes}, rel=0.15
    )


def test_the_highway_table_has_a_value_for_each_requirement():
    problem = problems.recipes("real", None)["highway"]()
    judge = AccountJudge(problem)
    rates = [
        judge.score_rules([StatedRule("anywhere", name)]).precision
        for name in problem.loaded.campaign.all_requirements
    ]
    assert problem.fresh.values.shape == (2000, 3)
    assert 0 < rates[0] < rates[1] < 0.1 < rates[2] < 0.4


def test_the_goal_goes_to_the_search_and_only_fused_follows_the_analysis(tmp_path):
    fused = command.parse_contender("fused:goal=failures,other=1")
    assert (fused.search, fused.settings) == ({"goal": "failures"}, {"other": 1})
    assert fused.revision and not command.parse_contender("random").revision
    before = digest_of_code(tmp_path)
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/new.py").write_text("x = 1")
    assert digest_of_code(tmp_path) != before


def test_ratios_are_averaged_geometrically_and_gaps_are_skipped():
    rows = [{RATIO: 0.5, "recall": 0.2, "width": np.nan}, {RATIO: 8.0, "recall": 0.4, "width": 0.1}]
    assert mean_of(rows) == pytest.approx({RATIO: 2, "recall": 0.3, "width": 0.1})


@pytest.mark.slow
def test_it_resumes_and_this_checkout_as_the_release_plays_as_fused_does(tmp_path):
    arguments = [
        "--problem",
        "braking",
        "--seeds",
        "1",
        "--out",
        tmp_path,
        "--release",
        ROOT,
        "fused",
        "release",
    ]
    first, again = (CliRunner().invoke(command.main, list(map(str, arguments))) for _ in range(2))
    assert first.exit_code == 0, first.output
    assert "0 of 1 trials" in again.stderr and again.stdout == first.stdout
    headings, _, *rows = ([cell.strip() for cell in line.split("|")] for line in first.stdout.splitlines())
    for measure in ("failures", "first", "causes", "recall", "precision", "rules", "on bound"):
        assert rows[0][headings.index(measure)] == rows[1][headings.index(measure)] != "–"
