import importlib
import re
import sys
from importlib.metadata import EntryPoint

import pytest

import weakspot
from orchestrator import plugins
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.simulate import simulate
from tests.support.campaigns import box, rows, table
from tests.support.project import ROOT
from weakspot import plugins as public
from weakspot.testing import StrategyContract, SurrogateContract, SystemContract, strategies
from weakspot.testing.surrogates import X, truth


def test_a_campaign_may_name_the_code_of_any_built_in_task(project):
    campaign = table(target={"python": "task:toy-2d/systems.py:target_2d", "runs": 2}, proxy={"runs": 2})
    campaign.run()
    assert [row["state"] for row in rows(campaign)] == ["done"] * 2
    with pytest.raises(weakspot.InputError, match="Did you mean 'quadruped'"):
        table("other", target={"python": "task:quadrupet/systems.py:Proxy"}).run()


def test_a_strategy_whose_package_is_broken_is_named(project, monkeypatch):
    broken = EntryPoint("theirs", "no_such_package:Strategy", "weakspot.strategies")
    monkeypatch.setitem(plugins._registered("strategies"), "theirs", broken)
    with pytest.raises(weakspot.InputError, match=r"'theirs' can't be loaded.*no_such_package"):
        table(search={"strategy": "theirs"})


def register(monkeypatch, kind, name, reference):
    monkeypatch.setitem(plugins._registered(kind), name, EntryPoint(name, reference, f"weakspot.{kind}"))


THEIRS = '''
import numpy as np
from weakspot.plugins import Choices, Strategy, Surrogate, System

given = []


class Plain(Surrogate):
    """It predicts the mean everywhere."""

    def __init__(self, x, y, rng, neighbours=5):
        given.append(neighbours)
        self.y = y

    def predict(self, x):
        return np.full(len(x), self.y.mean()), np.ones(len(x))


class Repeats(Strategy):
    def propose(self, evidence, count, rng):
        return Choices(evidence.taken[:count], ("again",) * count)


class Unseeded(Strategy):
    def propose(self, evidence, count, rng):
        return Choices(evidence.domain.draw_untaken(count, evidence.taken, np.random.default_rng()), ("any",) * count)


class Counter(System):
    """Its result depends on the runs before."""

    @classmethod
    def check(cls, options, names, home):
        if 1 / options["step"] < 0:
            raise ValueError(f"count {names[0]} upwards")

    def __init__(self, step):
        self.step, self.count = step, 0

    def __call__(self, scenario, seed):
        self.count += self.step
        return self.count
'''


@pytest.fixture
def theirs(project, monkeypatch):
    project.write("theirs.py", THEIRS)
    monkeypatch.syspath_prepend(project.path)
    yield importlib.import_module("theirs")
    del sys.modules["theirs"]


def test_a_surrogate_from_another_package_keeps_its_own_arguments(theirs, monkeypatch):
    register(monkeypatch, "surrogates", "theirs", "theirs:Plain")
    settings = {"scout": {"surrogate": "theirs", "epochs": 7, "candidates": 100}}
    campaign = table(search={"strategy": "scout", "settings": settings}, target={"runs": 7})
    campaign.run()
    assert set(theirs.given) == {5} and len(rows(campaign)) == 7


def test_a_system_plug_in_is_checked_and_its_folder_opens_without_it(project, theirs, monkeypatch):
    def campaign(target):
        return project.write("c.toml", box(f"{target}\nruns = 3"))

    with monkeypatch.context() as installed:
        register(installed, "systems", "counter", "theirs:Counter")
        for target, said in (
            (
                'plugin = "conter"',
                "target.plugin: There is no system plug-in 'conter'. Did you mean 'counter'?",
            ),
            ('plugin = "counter"', "missing a required argument: 'step'"),
            ('plugin = "counter"\noptions.stepp = 1', "Did you mean 'step'?"),
            ('plugin = "counter"\noptions.step = -1', "target.options: count x upwards"),
            ('plugin = "counter"\noptions.step = 0', "ZeroDivisionError"),
            ('plugin = "counter"\nmanual = true', "exactly one"),
        ):
            assert said in project.refused("check", campaign(target))
        weakspot.create(file := campaign('plugin = "counter"\noptions.step = 2')).run()
        assert [run.outcome.metrics["score"] for run in simulate(load_campaign(file)).state.counted] == [
            2,
            4,
            6,
        ]
    assert [row["score"] for row in project.rows()] == ["2.0", "4.0", "6.0"]
    assert "no system plug-in 'counter'" in project.refused("run", "runs/c", "--set", "target.runs=4")


def test_the_contracts_catch_plug_ins_that_break_them(project, theirs, monkeypatch):
    strategy, surrogate, system = StrategyContract(), SurrogateContract(), SystemContract()
    register(monkeypatch, "surrogates", "flat", "theirs:Plain")
    register(monkeypatch, "systems", "counter", "theirs:Counter")
    surrogate.name = "flat"
    system.campaign = project.write("c.toml", box('plugin = "counter"\noptions.step = 1\nruns = 9'))
    for test, *arguments in (
        (strategy.test_proposes_new_valid_scenarios, theirs.Repeats, strategies.LINE),
        (strategy.test_depends_on_the_evidence_and_the_seed_alone, theirs.Unseeded),
        (surrogate.test_predicts_held_out_scenarios_in_the_users_units, surrogate.fit(X, truth(X))),
        (system.test_a_result_does_not_depend_on_the_runs_before_it, project.path),
    ):
        with pytest.raises(AssertionError):
            test(*arguments)


def test_the_manual_lists_the_interface_and_all_that_it_lists_exists():
    rows = re.findall(
        r"^\| `([A-Z]\w+|fit_surrogate)[^|]*\|(.*)\|$",
        (ROOT / "docs/plugins.md").read_text(),
        re.MULTILINE,
    )
    members = {name: re.findall(r"`([a-z_]+)[(`]", text) for name, text in rows if name in public.__all__}
    assert sorted(members) == sorted(public.__all__)
    for name in set(members) - {"fit_surrogate", "Settings"}:
        kind = getattr(public, name)
        known = {*dir(kind), *kind.__annotations__, "settings"}
        assert members[name] and set(members[name]) <= known, name
