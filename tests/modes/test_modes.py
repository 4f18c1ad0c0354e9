import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.analysis.modes import measure
from benchmarks.analysis.planted import KINDS
from orchestrator.modes.columns import Column
from orchestrator.modes.modes import find_modes, mode_of
from orchestrator.modes.rules import Among, Between, Rule, roundest
from orchestrator.scenarios.constraints import Constraint


def columns_of(x):
    everywhere = np.random.default_rng(99).random((2000, x.shape[1]))
    return [
        Column(name, values, sample)
        for name, values, sample in zip("abcdefgh", x.T, everywhere.T, strict=False)
    ]


def modes_of(x, margin):
    return find_modes(columns_of(x), margin >= 0, margin)


@pytest.mark.parametrize("kind", KINDS)
def test_planted_regions_come_out_as_their_own_modes_with_precise_rules(kind):
    tallies = [measure(kind, design, range(500, 508)) for design in ("random", "proxy-top")]
    assert np.mean([each for tally in tallies for each in tally.recovered]) >= 0.75
    assert np.mean([each for tally in tallies for each in tally.precision]) >= 0.8


SINGLE_REGIONS = {
    "half space": lambda x: x[:, 0] - 0.6,
    "slanted edge": lambda x: x[:, 0] + x[:, 1] - 1.35,
    "disc": lambda x: 0.25 - np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.4),
    "large diamond": lambda x: 0.35 - np.abs(x[:, :2] - 0.5).sum(1),
    "curved edge": lambda x: x[:, 0] / (x[:, 1] + 0.1) - 2.5,
}


@pytest.mark.parametrize("shape", SINGLE_REGIONS)
@pytest.mark.parametrize("runs", [80, 400])
def test_one_region_is_not_split(shape, runs):
    results = [
        modes_of(x, SINGLE_REGIONS[shape](x)) for x in np.random.default_rng(runs).random((3, runs, 3))
    ]
    assert sorted(map(len, results))[:2] in ([1, 1], [1, 2])


def test_two_clumps_stay_two_modes_though_no_run_passed_between_them():
    rng = np.random.default_rng(0)
    clumps = [rng.uniform(low, np.add(low, 0.12), (10, 2)) for low in ([0.1, 0.8], [0.75, 0.8])]
    x = np.vstack([*clumps, rng.random((8, 2)) * [1, 0.6]])
    modes = modes_of(x, x[:, 1] - 0.7)
    assert sorted(mode.runs.tolist() for mode in modes) == [list(range(10)), list(range(10, 20))]


def test_a_rule_names_only_what_matters_and_a_mode_knows_its_examples():
    x = np.random.default_rng(1).random((200, 6))
    margin = np.minimum(x[:, 1] - 0.7, 0.4 - x[:, 4])
    (mode,) = modes_of(x, margin)
    b, e = mode.rule.conditions
    assert (b.name, b.high, e.name, e.low) == ("b", np.inf, "e", -np.inf)
    assert (b.low, e.high) == pytest.approx((0.7, 0.4), abs=0.04)
    assert mode.worst == margin.argmax()
    assert x[mode.typical, [1, 4]] == pytest.approx([0.85, 0.2], abs=0.08)
    assert mode.failing == len(mode.matching) and not mode.thin
    assert mode.share == pytest.approx(0.12, abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_failures_that_strike_at_random_give_no_solid_mode(seed):
    rng = np.random.default_rng(seed)
    modes = modes_of(rng.random((150, 4)), rng.random(150) - 0.88)
    assert all(mode.thin for mode in modes)


def test_a_category_that_most_of_a_mode_shares_is_pointed_out():
    towns = np.array(["north", "south", "east", "west"] * 500, dtype=object)
    x = np.linspace(0, 1, 60)[:, None]
    town = np.r_[towns[:48], ["north"] * 9, towns[1:4]]
    columns, failed = [*columns_of(x), Column("town", town, towns)], x[:, 0] > 0.8
    mode = mode_of(Rule((Between("a", low=0.8),)), columns, columns, np.flatnonzero(failed), failed, x[:, 0])
    assert [(str(t.condition), t.scenarios, t.share) for t in mode.traits] == [('town == "north"', 9, 0.25)]
    assert mode.nearest_pass == 44  # the last pass in the north


def test_one_scenario_is_no_mode_however_often_it_fails():
    x = np.repeat(np.random.default_rng(2).random((20, 2)), 6, axis=0)
    assert modes_of(x, np.where(np.arange(120) < 5, 1.0, -1.0)) == []


def test_thousands_of_runs_are_grouped_too():
    x = np.random.default_rng(3).random((5000, 4))
    first, second = x[:, 0] > 0.85, (x[:, 0] < 0.3) & (x[:, 2] < 0.4)
    modes = modes_of(x, (first | second) - 0.5)
    assert [mode.runs.tolist() for mode in modes] == [np.flatnonzero(m).tolist() for m in (first, second)]


@settings(max_examples=40)
@given(st.integers(1, 30), st.floats(0, 1), st.sampled_from([1e-9, 1, 1e12]), st.integers(0, 99))
def test_a_mode_s_runs_fail_and_meet_its_rule_which_means_what_it_counts(runs, share, scale, seed):
    rng = np.random.default_rng(seed)
    draws = {
        "size": lambda n: (rng.random(n) - 0.3) * scale,
        "cars": lambda n: rng.integers(0, 3, n),
        "road": lambda n: rng.choice(np.array(["dry", 'i"ce', True, 2.5], dtype=object), n),
        "fixed": lambda n: np.ones(n),
    }
    columns = [Column(name, draw(runs), draw(300)) for name, draw in draws.items()]
    severity = rng.random(runs)
    modes = find_modes(columns, severity > 1 - share, severity)
    assert all(len(mode.runs) > 1 and (severity[mode.runs] > 1 - share).all() for mode in modes)
    choices = {column.name: column.choices if column.is_category else None for column in columns}
    for mode in modes:
        rule = Constraint(str(mode.rule).replace("anywhere", "true"), choices)
        assert (
            np.flatnonzero(rule.holds({c.name: c.values for c in columns})).tolist() == mode.matching.tolist()
        )
        assert {mode.typical, mode.worst} <= set(mode.runs) <= set(mode.matching)


def test_how_a_rule_reads():
    conditions = (
        Between("vy", low=0.45),
        Between("gap", 2.0, 10.0),
        Between("cars", 3, 3),
        Among("road", ("ice",)),
    )
    assert str(Rule(conditions)) == 'vy >= 0.45 and 2 <= gap <= 10 and cars == 3 and road == "ice"'


@pytest.mark.parametrize(
    ("start", "limit", "expected"),
    [(0.4312, 0.47, 0.45), (0.4312, 0.39, 0.4), (-0.02, 0.03, 0), (1234.0, 1234.0, 1234), (0.3, 0.34, 0.3)],
)
def test_a_limit_is_the_roundest_number_in_reach(start, limit, expected):
    assert roundest(start, limit) == expected
