import numpy as np
import pytest
from scipy import stats

from orchestrator.bench.problem import load_problem
from orchestrator.bench.scores import Standings
from orchestrator.bench.summary import geometric_mean, margin, plain
from orchestrator.bench.trial import Contender, Trial, play, trial_path
from orchestrator.model.evidence import Results


def test_every_strategy_gets_the_same_initial_runs_and_each_seed_its_own(ramp):
    problem = load_problem(ramp)
    first, second, other_seed = (
        play(problem, Contender.parse(name), seed).target.points.member.tolist()
        for name, seed in [("random", 0), ("fused", 0), ("fused", 1)]
    )
    assert first[:4] == second[:4] != other_seed[:4]
    assert first[4:] != second[4:]
    assert len(first) == len(second) == 14


def test_a_trial_is_scored_in_the_user_s_units_and_a_replicate_counts_once(ramp):
    problem = load_problem(ramp)
    rows = [0, 199, 199, 180]
    trial = Trial(Results(problem.truth.points[rows], problem.truth.y[rows]), np.array([0, 1, 1, 0.0]), 0)
    standings = Standings.of(problem, {"mine": {0: trial}})
    score = standings.scores["mine"][0]
    assert score.curves["failures"].tolist() == [0, 1, 1] + [2] * 11
    assert score.curves["cells"][-1] == 2
    assert score.curves["coverage"][-1] == pytest.approx(
        np.linalg.norm(np.subtract(*trial.target.points.x[2:]))
    )
    assert score.curves["average"][-1] == pytest.approx(-(0.5 + 199.5 * 2 + 180.5) / 800)
    assert score.positives.tolist() == [0.75, 0.5, 0.5]
    assert score.missed_by_proxy == pytest.approx(1 / 3)
    assert len(standings.yardstick.cells) == 20


def test_without_the_truth_the_cells_come_from_the_failures_found():
    problem = load_problem("toy-2d")
    trials = {seed: play(problem, Contender.parse("proxy-top"), seed) for seed in range(2)}
    standings = Standings.of(problem, {"proxy-top": trials})
    found = standings.finals("proxy-top", "failures").sum()
    assert not standings.yardstick.knows_truth
    assert len(standings.yardstick.cells) == min(found, 20) > 0
    assert 0.5 < standings.scores["proxy-top"][0].accuracy <= 1


def test_a_saved_trial_is_reused_only_for_the_same_data_and_settings(ramp, tmp_path):
    def path(text="fused", **overrides):
        return trial_path(tmp_path, load_problem(ramp, overrides), Contender.parse(text), 0)

    before = path()
    assert before == path() == path(**{"search.settings.scout.mi": False})
    assert path("fused:variety=0") == path(**{"search.settings.fused.variety": 0}) != before
    assert before != path(**{"target.runs": 15})
    table = ramp.with_suffix(".csv")
    table.write_text(table.read_text().replace("-0.9975\n", "").replace(",-0.0025\n", ",-5\n"))
    assert before != path()


def test_settings_are_read_from_the_strategy_s_name():
    contender = Contender.parse("scout:hidden=[8, 8],mi=false,pick=greedy")
    assert contender.settings == {"hidden": [8, 8], "mi": False, "pick": "greedy"}


def test_the_margin_is_student_s():
    values = np.random.default_rng(0).normal(size=7)
    assert margin(values) == pytest.approx(stats.t.interval(0.95, 6, scale=stats.sem(values))[1])
    assert np.isnan(margin(values[:1]))


def test_the_geometric_mean_s_interval_covers_the_truth_95_times_in_100():
    rng, means = np.random.default_rng(0), [4, 10, 25]
    intervals = [geometric_mean([rng.poisson(mean, 8) * 1.0 for mean in means])[1:] for _ in range(1000)]
    assert np.mean([low <= 10 <= high for low, high in intervals]) == pytest.approx(0.95, abs=0.025)


def test_one_empty_problem_does_not_zero_the_geometric_mean():
    assert geometric_mean([np.zeros(3), np.full(3, 8.0)]) == pytest.approx((2, 2, 2))


def test_a_name_cannot_break_a_table():
    assert plain("a|b\n<i>min_ttc") == r"a\|b \<i\>min_ttc"
