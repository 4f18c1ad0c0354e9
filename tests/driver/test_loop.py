"""The acquisition loop, with callables in place of actors."""

import errno
import itertools
import os
import shlex
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weakspot
from orchestrator.campaign.load import ResolvedCampaign, Source, build_domain, validate
from orchestrator.driver.loop import Loop
from orchestrator.driver.simulate import simulate
from orchestrator.scenarios.space import Space
from orchestrator.store.configure import leased
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import storage_at
from orchestrator.strategies.baselines import Uniform
from orchestrator.views.status import status
from tests.support.campaigns import SPACE, cut_off, rows, table
from tests.support.stand_ins import height, not_a_number, raises, rough_height
from weakspot.plugins import Choices, Points, Strategy

STAND_INS = {"target": height, "proxy": rough_height}
GRID = {"x": {"low": 0.0, "high": 1.0, "step": 0.25}, "y": {"low": 0.0, "high": 1.0, "step": 0.5}}


def scenarios(campaign):
    return [(row["x.x"], row["x.y"], row["seed"]) for row in rows(campaign)]


def loaded(root, **parts):
    definition = {"name": "c", "failure": {"above": 0.8}, "space": SPACE, **parts}
    campaign, source = validate(definition, Source(root), {})
    return ResolvedCampaign(campaign, build_domain(campaign, source), source)


class Greedy(Uniform):
    """Asks for far more proxy runs than it is offered."""

    screening_stages = 2

    def screening_runs(self, proxy_runs, target_runs):
        return proxy_runs // 2

    def screen(self, evidence, request, rng):
        points = evidence.domain.draw(request.count * 3, rng)
        return Choices(points, ("screened",) * len(points))


@given(
    runs=st.integers(1, 25),
    proxy_runs=st.integers(1, 60),
    initial=st.integers(0, 30),
    batch=st.integers(1, 7),
    replicates=st.integers(1, 3),
    audit=st.sampled_from([0.0, 0.3, 1.0]),
    discrete=st.booleans(),
    strategy=st.sampled_from([Uniform, Greedy]),
)
def test_budgets_are_spent_exactly_and_nothing_repeats(
    tmp_path_factory, runs, proxy_runs, initial, batch, replicates, audit, discrete, strategy
):
    calls = {"target": [], "proxy": []}
    systems = {
        name: lambda s, log=log: log.append((s["x"], s["y"])) or height(s) for name, log in calls.items()
    }
    campaign = loaded(
        tmp_path_factory.getbasetemp(),
        space=GRID if discrete else SPACE,
        target={"python": "a:b", "runs": runs, "replicates": replicates},
        proxy={"python": "a:b", "runs": proxy_runs},
        search={"initial": initial, "batch": batch, "audit": audit},
    )
    figures = status(simulate(campaign, strategy=strategy(), systems=systems))
    size = 15 if discrete else 10**9
    assert len(calls["target"]) == figures["target"]["done"] == min(runs, size * replicates)
    assert len(set(calls["target"])) == -(-len(calls["target"]) // replicates)
    assert (
        len(calls["proxy"]) == len(set(calls["proxy"])) == figures["proxy"]["done"] == min(proxy_runs, size)
    )
    assert figures["state"] == "finished"


def test_a_strategy_cannot_break_the_promises(tmp_path):
    class Sloppy(Strategy):
        def propose(self, evidence, count, rng):
            x = np.vstack([evidence.taken.x, [[0.9, 0.9]], np.repeat(rng.random((1, 2)) / 2, 2, 0)])
            return Choices(Points.at(x), ("",) * len(x))

    campaign = loaded(tmp_path, constraints=["x + y < 1"], target={"python": "a:b", "runs": 9})
    runs = simulate(campaign, strategy=Sloppy(), systems={"target": height}).state.counted
    assert len({tuple(run.scenario.values()) for run in runs}) == 9
    assert all(sum(run.scenario.values()) < 1 for run in runs)


def test_a_strategys_nan_reaches_no_target(tmp_path):
    class Broken(Strategy):
        def propose(self, evidence, count, rng):
            return Choices(Points.at(np.array([[np.nan, 0.5], rng.random(2)])), ("nan", "good"))

    space = {**SPACE, "x": {"low": 0, "high": 10**6, "integer": True}}
    campaign = loaded(tmp_path, space=space, target={"python": "a:b", "runs": 6}, search={"initial": 0})
    runs = simulate(campaign, strategy=Broken(), systems={"target": height}).state.counted
    assert [run.reason for run in runs] == ["good"] * 6


@pytest.mark.parametrize("budget", [1, 2, 5, 20])
def test_a_small_proxy_budget_keeps_some_runs_to_fill_the_space(tmp_path, budget):
    class Greedier(Greedy):
        def screening_runs(self, proxy_runs, target_runs):
            return proxy_runs

    campaign = loaded(tmp_path, target={"python": "a:b", "runs": 9}, proxy={"python": "a:b", "runs": budget})
    folder = simulate(campaign, strategy=Greedier(), systems={"target": height, "proxy": height})
    assert (folder.proxy_runs("proxy").numbering == "p").sum() >= max(1, budget // 10)


def test_constraints_that_almost_nothing_meets_are_named(project, monkeypatch):
    stream = Space.stream  # it ends after a million draws in vain, which would take a while
    monkeypatch.setattr(Space, "stream", lambda *given, **how: itertools.islice(stream(*given, **how), 1))
    with pytest.raises(weakspot.WeakspotError, match="Too few scenarios meet the constraints"):
        table(constraints=["x < 0.005"]).run()


def test_a_stop_holds_for_a_driver_that_is_still_starting_and_not_for_the_next(project):
    campaign = table()
    with leased(storage_at(campaign.folder)) as lease:
        loop = Loop(Folder.open(campaign.folder), lease, callables=STAND_INS)
        project.cli("stop", "runs/c")
        loop.run()
    assert loop.stop_reason and not rows(campaign)
    campaign.run()
    assert campaign.status()["state"] == "finished"


def test_no_run_starts_before_those_of_a_dead_driver_are_settled(project):
    loop = Loop(Folder.open(cut_off(table()).folder), callables=STAND_INS)
    assert loop.lanes[0].ready and loop.lanes[0].claim(shared=False) is None


def test_a_result_that_a_full_disk_refuses_is_named_though_a_proxy_met_that_first(project, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def target(scenario):
        disk.setattr(os, "pwrite", no_space)
        loop.halt("The proxy's results can't be written.")
        return 0.875

    with monkeypatch.context() as disk:
        loop = Loop(Folder.open(table("my runs").folder), callables=STAND_INS | {"target": target})
        loop.run()
    project.cli(*shlex.split(loop.stop_reason.partition("later: weakspot")[2]))
    assert project.rows(folder="my runs")[0]["score"] == "0.875"


def test_audit_runs_are_their_share_of_the_later_runs(project):
    campaign = table(target={"runs": 44}, search={"audit": 0.25})
    campaign.run()
    origins = [row["origin"] for row in rows(campaign)]
    assert (origins[:4], origins.count("audit"), origins.count("search")) == (["initial"] * 4, 10, 30)


def test_the_proxy_is_run_on_what_the_target_runs(project):
    campaign = table()
    campaign.run()
    assert {s[:2] for s in scenarios(campaign)} <= {
        (row["x.x"], row["x.y"]) for row in rows(campaign, "proxy")
    }
    origins = {row["x.x"]: row["origin"] for row in rows(campaign, "proxy")}
    assert all(origins[row["x.x"]] == row["origin"] for row in rows(campaign))


@pytest.mark.parametrize("space", [SPACE, {name: {**axis, "step": 0.05} for name, axis in SPACE.items()}])
def test_interruptions_of_a_repeatable_target_change_no_scenario(project, space):
    settings = {"target": {"repeatable": True}, "search": {"strategy": "fused"}, "space": space}
    whole, broken, calls = table("whole", **settings), table("broken", **settings), itertools.count(1)
    whole.run()

    def sometimes(system):
        def call(scenario):
            if next(calls) in (2, 9, 30, 55, 61, 70):
                raise KeyboardInterrupt
            return system(scenario)

        return call

    interruptions = 0
    while broken.status()["state"] != "finished":
        try:
            broken.run({"target": sometimes(height), "proxy": sometimes(rough_height)})
        except KeyboardInterrupt:
            interruptions += 1
    assert interruptions == 6
    assert scenarios(broken) == scenarios(whole)


def test_another_seed_gives_other_scenarios_and_another_strategy_the_same_start(project):
    campaigns = [table("a"), table("b", seed=1), table("c", search={"strategy": "proxy-top"})]
    for campaign in campaigns:
        campaign.run()
    first, reseeded, other = map(scenarios, campaigns)
    assert not set(first) & set(reseeded)
    assert first[:4] == other[:4] and first[4:] != other[4:]


@pytest.mark.parametrize(("system", "cause"), [(raises, "KeyError: 'speeed'"), (not_a_number, "NaN")])
def test_three_target_errors_in_a_row_stop_the_campaign(project, system, cause):
    campaign = table(target={"python": system})
    with pytest.raises(weakspot.WeakspotError, match=f"3 target runs in a row.*{cause}"):
        campaign.run()
    errors = [row for row in rows(campaign) if row["state"] == "error"]
    assert [(row["score"], row["failed"]) for row in errors] == [(None, None)] * 3
    campaign.run({"target": height})
    assert [campaign.status()["target"][key] for key in ("done", "error")] == [9, 3]


def test_errors_apart_do_not_stop_it(project):
    calls = itertools.count()
    campaign = table(target={"python": lambda s: 1.0 if next(calls) % 3 == 2 else raises(s)})
    campaign.run()
    assert [campaign.status()["target"][key] for key in ("error", "done", "failures")] == [8, 4, 4]


def test_a_broken_proxy_stops_it_before_its_budget_is_burnt(project):
    campaign = table(proxy={"python": raises})
    with pytest.raises(weakspot.WeakspotError, match=r"10 runs of the proxy.*speeed"):
        campaign.run()
    assert campaign.status()["proxy"]["error"] == 10


def test_a_budget_in_seconds_is_passed_only_by_the_last_run(project):
    def slow(scenario):
        time.sleep(0.02)
        return height(scenario)

    campaign = table(
        target={"python": slow, "seconds": 0.1}, proxy={"python": slow, "runs": 10**6, "seconds": 0.5}
    )
    campaign.run()
    for system, budget in (("target", 0.1), ("proxy", 0.5)):
        seconds = [row["seconds"] for row in rows(campaign, system) if row["state"] == "done"]
        assert sum(seconds) - max(seconds) < budget <= sum(seconds)
    assert campaign.status()["state"] == "finished"


def test_a_budget_in_seconds_may_be_as_good_as_endless(project):
    campaign = table(proxy={"seconds": 1e308})
    campaign.run()
    assert campaign.status()["proxy"]["done"] == 60


def test_replicates_share_a_scenario_and_have_seeds_of_their_own(project):
    seeds = []
    campaign = table(target={"python": lambda s, seed: seeds.append(seed) or 0.0, "replicates": 3})
    campaign.run()
    assert len({s[:2] for s in scenarios(campaign)}) == 4
    assert [s[2] for s in scenarios(campaign)] == seeds and len(set(seeds)) == 12


@pytest.mark.parametrize(("failure", "failed"), [({"above": 0.5}, True), ({"below": 0.5}, False)])
def test_a_score_on_the_threshold(project, failure, failed):
    campaign = table(failure=failure, target={"python": lambda s: 0.5}, proxy={"python": lambda s: 0.5})
    campaign.run()
    assert {(row["score"], row["failed"]) for row in campaign.results().to_pylist()} == {(0.5, failed)}


def test_several_proxies_each_spend_their_own_budget(project):
    proxies = {"fast": {"python": rough_height, "runs": 40}, "fine": {"python": height, "runs": 9}}
    definition = {
        "failure": {"above": 0.8},
        "space": SPACE,
        "proxies": proxies,
        "target": {"python": height, "runs": 8},
    }
    campaign = weakspot.create(definition, "c")
    campaign.run()
    assert [len(rows(campaign, name)) for name in ("fast", "fine", "target")] == [40, 9, 8]
    assert len(set(campaign.results()["id"].to_pylist())) == 57 and campaign.status()["proxy"]["done"] == 49
