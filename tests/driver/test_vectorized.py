"""Vectorized systems: as callables in this process, and in their own child process without Ray."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import weakspot
from actors.batches import single_results
from actors.host.outcomes import Fault
from actors.host.vectorized import read_table
from orchestrator.store import proxy_log
from orchestrator.store.folder import read_folder
from orchestrator.store.proxy_runs import joined
from tests.support.campaigns import SPACE, box, pool, rows, table
from tests.support.stand_ins import rough_height

TOUCHY = """
import ctypes, time
import numpy as np

def touchy(scenarios, seeds, how):
    x = scenarios["x"].copy()
    scenarios["x"][:] = -1
    if (x > 0.9).any():
        {"raise": lambda: 1 / 0, "segfault": lambda: ctypes.string_at(0), "hang": lambda: time.sleep(60)}[how]()
    return {"score": np.where(x < 0.1, np.nan, x), "seed": seeds}
"""
MIXED = {
    "x": {"low": 0.0, "high": 1.0},
    "cars": {"low": 0, "high": 6, "integer": True},
    "road": {"choices": ["dry", "=wet"]},
    "odd": {"choices": [1, "one", False]},
    "grip": {"low": 0.1, "high": 0.5, "when": "road == '=wet'"},
    "tyre": {"choices": ["old", "new"], "when": "cars > 2"},
}


def without_times(campaign, system):
    return [row | {"seconds": None} for row in rows(campaign, system)]


def test_a_campaign_is_recorded_as_it_is_when_each_scenario_is_run_singly(project):
    types = set()

    def single(s, seed):
        return {"score": s["x"] + s.get("grip", 0), "seed": seed, "kind": s.get("tyre")}

    def together(s, seeds):
        types.add("".join(column.dtype.kind for column in [*s.values(), seeds]))
        assert len(seeds) <= 16
        return {"score": s["x"] + np.nan_to_num(s["grip"]), "seed": seeds, "kind": s["tyre"]}

    campaigns = []
    for system in ({"python": single}, {"python": together, "vectorized": 16}):
        target = system | {"repeatable": True}
        campaigns.append(table(str(len(campaigns)), space=MIXED, proxy=system, target=target))
        campaigns[-1].run()
    for name in ("target", "proxy"):
        assert without_times(campaigns[0], name) == without_times(weakspot.open("1"), name)
    assert types == {"fiUOfOi"}


@pytest.mark.parametrize(
    ("system", "how", "cause"),
    [
        ("proxy", "raise", "ZeroDivisionError"),
        pytest.param("target", "segfault", "SIGSEGV", marks=pytest.mark.slow),
        pytest.param("target", "hang", "timeout of 0.5 s", marks=pytest.mark.slow),
    ],
)
def test_a_nan_or_a_crash_spoils_only_its_own_scenario(project, system, how, cause):
    project.write("touchy.py", TOUCHY)
    touchy = {
        "python": "touchy.py:touchy",
        "options": {"how": how},
        "vectorized": 32 if how == "raise" else 4,
        "runs": 24,
    }
    extra = (
        {"repeatable": True, "timeout": 0.5 if how == "hang" else 60}
        if system == "target"
        else {"workers": 1}
    )
    campaign = table(**{system: touchy | extra}, search={"initial": 24})
    campaign.run()
    found = rows(campaign, system)
    assert len(found) == 24 and {row["x.x"] > 0.9 for row in found} == {True, False}
    for row in found:
        if 0.1 <= row["x.x"] <= 0.9:
            assert (row["state"], row["score"], row["metric.seed"]) == ("done", row["x.x"], row["seed"])
        else:
            assert (row["state"], row["failed"]) == ("error", None)
            assert ("NaN" if row["x.x"] < 0.1 else cause) in row["error"]


@pytest.mark.parametrize(("system", "spent"), [("proxy", 10), ("target", 3)])
def test_a_broken_system_spends_no_more_than_an_unbatched_one(project, system, spent):
    broken = {"python": lambda s: s["speeed"], "vectorized": 500, "runs": 2000}
    campaign = table(**{system: broken | {"repeatable": True} if system == "target" else broken})
    with pytest.raises(weakspot.WeakspotError, match=r"in a row.*speeed"):
        campaign.run()
    assert campaign.status()[system]["used"] == spent


def test_a_result_of_the_wrong_length_stops_the_campaign_and_spends_nothing(project):
    campaign = table(proxy={"python": lambda s: s["x"][1:], "vectorized": 8})
    with pytest.raises(weakspot.WeakspotError, match=r"shape \(\d+,\), in a call with \d+ scenarios"):
        campaign.run()
    assert campaign.status()["proxy"]["used"] == 0


def results(value, count=2, wanted=("score",)):
    return list(single_results(read_table(value, count, list(wanted), True) | {"count": count, "seconds": 0}))


@pytest.mark.slow
def test_arrays_of_any_library_and_type_are_read():
    import torch

    for value in (
        torch.tensor([0.5, 1], requires_grad=True),
        torch.tensor([[0.5], [1]], dtype=torch.bfloat16),
        [torch.tensor(0.5, requires_grad=True), True],
        np.array([0.5, 1], ">f4"),
        np.array([0.5, 1], object),
    ):
        assert [result["metrics"] for result in results(value)] == [{"score": 0.5}, {"score": 1}]
    for value in (np.ma.array([math.inf, 1], mask=[0, 1]), [math.inf, None]):
        assert [result["metrics"] for result in results(value)] == [{"score": math.inf}, {}]
    assert results(np.float32(2), count=1)[0]["metrics"] == {"score": 2}


@pytest.mark.parametrize(
    "value",
    [
        0.5,
        None,
        ["1", "2"],
        [{"score": 1}] * 2,
        np.ones((2, 2)),
        np.ones(2, complex),
        {"score": [1, 2], "kind": "ab"},
    ],
)
def test_what_is_no_number_for_each_scenario_is_refused(value):
    with pytest.raises(Fault, match="each"):
        results(value)


@pytest.mark.parametrize("invalid", [["", "no road"], np.array([False, True])])
def test_scenarios_may_be_invalid(project, invalid):
    def system(s):
        return {"score": s["x"], "invalid": np.array(invalid)[(s["x"] > 0.5).astype(int)]}

    campaign = table(proxy={"python": system, "vectorized": 16})
    campaign.run()
    assert all(row["error"].startswith("invalid: ") == (row["x.x"] > 0.5) for row in rows(campaign, "proxy"))


def test_a_requirement_that_lacks_its_value_leaves_the_others_judged(project):
    def system(s):
        return {"a": s["x"], "b": np.where(s["y"] < 0.5, np.nan, 0)}

    requirements = {"a": {"above": 0.5}, "b": {"above": 1}}
    target = {"python": lambda s: {"a": 0, "b": 0}}
    campaign = table(
        failure=None, requirements=requirements, target=target, proxy={"python": system, "vectorized": 16}
    )
    campaign.run()
    for row in rows(campaign, "proxy"):
        assert row["failed"] == (True if row["x.x"] >= 0.5 else None if row["x.y"] < 0.5 else False)
        assert (row["state"], "the b is NaN" in row["error"]) == ("done", row["x.y"] < 0.5)


def test_formulas_judge_each_row_of_a_trace_up_to_its_own_end(project):
    def system(s):
        time = np.where((s["y"][:, None] < 0.5) & (np.arange(3) == 2), np.nan, np.arange(3))
        return {"trace": {"time": time, "gap": s["x"][:, None] - np.arange(3), "limit": np.zeros(3)}}

    both = {"python": system, "vectorized": 8}
    campaign = table(failure={"holds": "always(gap > limit)"}, proxy=both, target=both | {"repeatable": True})
    campaign.run()
    for row in rows(campaign) + rows(campaign, "proxy"):
        assert row["score"] == pytest.approx(row["x.x"] - (1 if row["x.y"] < 0.5 else 2))
    assert Path("runs/c/traces/t0001.csv").read_text().startswith("time,gap,limit")


@pytest.mark.slow
def test_a_pool_gives_its_columns(project):
    project.write("own.py", "def proxy(s):\n    return s['x'] + s['token'].astype(int)")
    text = pool(project).read_text().replace('column = "sim"', 'python = "own.py:proxy"\nvectorized = 25')
    campaign = weakspot.create(project.write("c.toml", text), overrides={"search.strategy": "random"})
    campaign.run()
    found = rows(campaign, "proxy")
    assert len({row["row"] for row in found}) == len(found) == 60
    assert all(row["score"] == row["x.x"] + int(row["row"]) for row in found)


def test_of_a_long_fill_the_search_reads_its_head_and_the_news_in_any_order(project, monkeypatch):
    monkeypatch.setattr(proxy_log, "HEAD", 500)

    def system(s):
        return {"score": s["x"], "kind": np.where(abs(s["y"] - 0.3) < 1e-4, "rare", "")}

    digests = []
    for size in (64, 4096):
        campaign = table(str(size), proxy={"python": system, "vectorized": size, "runs": 8000})
        campaign.run()
        digests.append(read_folder(campaign.folder).proxy_runs("proxy"))
    every = read_folder(campaign.folder).every_proxy_run("proxy")
    assert len(every) == campaign.status()["proxy"]["done"] == campaign.results().num_rows - 12 == 8000
    head = every.number <= 500
    bar = np.sort(every.x["x"][head & (every.numbering == "p")])[-10]
    assert "rare" not in every.kind[head] and "rare" in every.kind
    expected = every.number[head | (every.x["x"] > bar) | (every.kind == "rare")].tolist()
    assert digests[0].number.tolist() == digests[1].number.tolist() == expected and len(expected) < 700

    ledger = read_folder(campaign.folder)._ledger
    backwards = ledger._unread_log("other", whole=False)
    for line in Path("4096/proxies/proxy.jsonl").read_text().splitlines()[::-1]:
        backwards.append({key: value for key, value in json.loads(line).items() if key not in ("seq", "crc")})
    assert joined(backwards.parts()).number.tolist() == expected


def test_a_log_cut_at_any_place_is_resumed_to_the_same_runs(project):
    campaign = table(proxy={"vectorized": 16, "runs": 200}, target={"python": None, "manual": True})
    campaign.run()
    log, expected = Path("runs/c/proxies/proxy.jsonl"), without_times(campaign, "proxy")
    whole = log.read_bytes()
    for size in range(1, len(whole), len(whole) // 7):
        log.write_bytes(whole[:size])
        campaign.run({"proxy": rough_height})
        assert without_times(campaign, "proxy") == expected
    log.write_bytes(whole.replace(b'"data":"', b'"data":"A', 1))
    assert "line 1: the record is damaged" in project.refused("export", "runs/c")


@pytest.mark.parametrize(
    ("target", "said"),
    [
        ('python = "sim.py:height"\nvectorized = 8', "needs `repeatable = true`"),
        ('command = ["true"]\nvectorized = 8\nrepeatable = true', "only a `python` or `plugin` system"),
        ('python = "sim.py:height"\nvectorized = true', "target.vectorized"),
        ('python = "sim.py:height"\nvectorized = 8\nkeep_files = true', "remove `keep_files`"),
        ("manual = true\nrestart_every = 3", "remove `restart_every`"),
    ],
)
def test_keys_that_cannot_hold_are_refused(project, target, said):
    assert said in project.refused("check", project.write("c.toml", box(f"runs = 5\n{target}")))


def test_check_tries_a_whole_call(project):
    project.write("touchy.py", TOUCHY)
    proxy = 'python = "touchy.py:touchy"\nvectorized = 20\nruns = 900\noptions.how = "raise"'
    said = project.cli("check", project.write("c.toml", box("manual = true\nruns = 5", proxy))).out
    assert "scenarios (x=" in said and "ended in an error, such as" in said


@pytest.mark.slow
@pytest.mark.parametrize("x", [{}, {"distribution": {"name": "norm", "loc": 0.5, "scale": 0.2}}])
def test_the_search_screens_on_a_vectorized_proxy_and_spends_its_budget(project, x):
    space = SPACE | {"x": SPACE["x"] | x}
    campaign = table(
        space=space, proxy={"vectorized": 4096, "runs": 20_000}, search={"strategy": "fused", "batch": 4}
    )
    campaign.run()
    proxy = {(row["x.x"], row["x.y"]): row["purpose"] for row in rows(campaign, "proxy")}
    assert len(proxy) == 20_000 and list(proxy.values()).count("screening") > 12
    searched = [row for row in rows(campaign) if row["purpose"] == "search"]
    assert sum(row["failed"] for row in searched) >= 3
