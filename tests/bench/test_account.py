"""The measures of a trial's account, on cases whose values are known."""

from dataclasses import astuple, replace
from types import SimpleNamespace

import numpy as np
import pytest

from orchestrator.bench.problem import Fresh, Problem, load_problem
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.trial import Contender, StatedRule, Trial, play
from orchestrator.campaign.load import load_campaign
from orchestrator.model.evidence import Results

TWO_REQUIREMENTS = """
[requirements.high]
above = 0.8
[requirements.low]
below = 0.1
[space]
"lead gap" = { low = 0.0, high = 1.0 }
lanes = { low = 1, high = 2, integer = true }
road = { choices = ["dry", "wet"] }
[target]
manual = true
runs = 9
"""


@pytest.fixture
def space(tmp_path):
    """Both values are the gap. Of 100 fresh scenarios the last 20 break `high`, and the first 10 `low`."""
    (tmp_path / "two.toml").write_text(TWO_REQUIREMENTS)
    loaded, gaps = load_campaign(tmp_path / "two.toml"), (np.arange(100) + 0.5) / 100
    fresh = Fresh(points(loaded, gaps), np.column_stack([gaps, gaps]))
    return Problem(
        loaded,
        sample_fresh=lambda: fresh,
        causes=lambda at: {"far": at.x[:, 0] >= 0.8, "near": at.x[:, 0] < 0.1},
    )


def points(loaded, gaps):
    roads = np.resize(["dry", "wet"], len(gaps))
    return loaded.domain.encode({"lead gap": gaps, "lanes": np.ones(len(gaps)), "road": roads})


def test_rules_are_judged_on_their_own_requirement_and_overlaps_count_once(space):
    rules = [
        StatedRule("`lead gap` >= 0.7", "high", interval=(0.6, 0.7)),  # 20 of 30 break it
        StatedRule('`lead gap` >= 0.9 and road == "wet"', "high", interval=(0.5, 0.9)),  # 5 of 5
        StatedRule("`lead gap` >= 0.9", "low", interval=(0.0, 0.1)),  # 0 of 10
        StatedRule("`lead gap` <= 0.05", "low"),  # 5 of 5
        StatedRule("`lead gap` >= 1", "high", interval=(0.8, 1.0)),  # holds none, so it has no true chance
        StatedRule("lead gap <= 1", "low"),
    ]
    assert astuple(AccountJudge(space).score_rules(rules)) == pytest.approx((25 / 30, 25 / 45, 2 / 3, 0.2, 1))


def test_no_rule_recalls_nothing_and_anywhere_everything(ramp):
    problem = load_problem(ramp)
    judge, (name,) = AccountJudge(problem), problem.loaded.campaign.all_requirements
    none, anywhere = judge.score_rules([]), judge.score_rules([StatedRule("anywhere", name)])
    assert none.recall == 0 and np.isnan(none.precision)
    assert (anywhere.recall, anywhere.precision) == (1, 0.1)
    assert np.isnan([anywhere.calibration, anywhere.width]).all()


def test_a_scenario_with_no_value_is_no_pass(space):
    values = space.fresh.values.copy()
    values[70:80, 0] = np.nan
    judge = AccountJudge(replace(space, sample_fresh=None), Fresh(space.fresh.points, values))
    assert judge.score_rules([StatedRule("`lead gap` >= 0.7", "high")]).precision == 1


def test_only_failing_runs_find_causes_and_kinds(space):
    at = points(space.loaded, [0.5, 0.05, 1.0, 0.9, 0.0])
    kinds = np.array(["", "wobble", "crash+late", "crash", ""], dtype=object)
    trial = Trial(Results(at, np.array([-1, -1, 0, 1, -1.0]), kinds), np.zeros(5), 0, searched=at.x[1:])
    judge = AccountJudge(space)
    account = judge(trial)
    assert (account.first_failure, account.causes, account.kinds) == (3, {"far"}, {"crash", "late"})
    assert account.on_bound == 0.5
    assert judge.cause_shares == {"far": 0.2, "near": 0.1}
    barren = judge(replace(trial, target=Results(at, -np.ones(5))))
    assert (barren.first_failure, barren.causes, barren.kinds) == (10, set(), None)


def test_a_mode_s_chance_is_its_rule_s_interval():
    mode = SimpleNamespace(
        rule="a >= 1", requirement="r", kind="k", chance=SimpleNamespace(low=0.6, high=0.9)
    )
    assert StatedRule.of(mode) == ("a >= 1", "r", "k", (0.6, 0.9))


def test_a_trial_keeps_its_rules_kinds_and_times(ramp, tmp_path):
    problem = load_problem(ramp)
    trial = play(problem, Contender.parse("proxy-top"), 0)
    assert len(trial.searched) == 10 and 0 < trial.propose_seconds < trial.seconds
    assert AccountJudge(problem)(trial).rule_score.recall >= 0.5
    rules = [*trial.rules, StatedRule("µ >= 1", "r", "k", (0.25, 1.0))]
    kinds = np.resize(np.array(["", "off_road"], dtype=object), 14)
    replace(trial, rules=rules, target=replace(trial.target, kinds=kinds)).save(tmp_path / "0.npz")
    loaded = Trial.load(tmp_path / "0.npz")
    assert (loaded.rules, loaded.target.kinds.tolist()) == (rules, kinds.tolist())
    assert (loaded.searched == trial.searched).all() and loaded.describe_seconds == trial.describe_seconds
