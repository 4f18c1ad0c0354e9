"""A proxy's uncertain values are fitted to the target's runs."""

import json
import shutil
import sys
import warnings
from functools import partial

import numpy as np
import pytest
from mlflow import MlflowClient

import weakspot
from actors.summaries import summaries
from actors.traces import Trace
from tests.support import cart
from tests.support.campaigns import rows
from tests.support.project import QUIET

VALUES = {
    "lag": {"low": 0.0, "high": 0.8, "nominal": 0.1, "unit": "s"},
    "grip": {"low": 4.0, "high": 9.0, "nominal": 8.0},
}
FILE = """
[failure]
metric = "distance"
above = 28.0
[space]
speed = { low = 5.0, high = 16.0 }
load = { low = 0.0, high = 0.6 }
[target]
python = "cart.py:target"
runs = 10
repeatable = true
[search]
initial = 6
batch = 4
[proxy]
python = "cart.py:proxy"
runs = 300
[proxy.calibrate]
lag = { low = 0.0, high = 0.8, nominal = 0.1, unit = "s" }
grip = { low = 4.0, high = 9.0, nominal = 8.0 }
"""


def create(folder="runs/c", *, proxy=None, target=None, search=None, **more):
    definition = {
        "name": "c",
        "failure": {"metric": "distance", "above": 28.0},
        "space": {"speed": {"low": 5.0, "high": 16.0}, "load": {"low": 0.0, "high": 0.6}},
        "proxy": {"python": cart.proxy, "runs": 500, "calibrate": VALUES, **(proxy or {})},
        "target": {"python": cart.target, "runs": 12, "repeatable": True, **(target or {})},
        "search": {"strategy": "random", "initial": 8, "batch": 4, **(search or {})},
    } | more
    if "proxies" in definition:
        del definition["proxy"]
    for table in (definition["target"], definition.get("proxy", {}), definition):
        for key in [key for key, value in table.items() if value is None]:
            del table[key]
    with warnings.catch_warnings(action="ignore"):
        return weakspot.create(definition, folder)


def played(**changes):
    (campaign := create(**changes)).run()
    return campaign


def of_proxy(campaign, name="proxy"):
    return campaign.findings()["proxies"][name]


def assert_found(values, truth=cart.TRUTH):
    for name, true in truth.items():
        value, size = values[name], VALUES[name]["high"] - VALUES[name]["low"]
        assert value["identified"] and abs(value["estimate"] - true) < 0.06 * size, values


def write(project, text=FILE):
    shutil.copy(cart.__file__, project.path / "cart.py")
    return project.write("c.toml", text)


@pytest.mark.parametrize("vectorized", [None, 64])
def test_the_values_are_found_and_the_answers_use_them(project, vectorized):
    campaign = played(proxy={"vectorized": vectorized}, search={"strategy": "fused"})
    found, made = of_proxy(campaign), rows(campaign, "proxy")
    assert_found(found["calibration"])
    assert (
        all(gap["after"] < gap["before"] / 5 for gap in found["fit"]["gaps"])
        and len(found["fit"]["gaps"]) == 2
    )
    assert not found["fit"]["unexplained"] and not found["missed"]
    assert len(made) == len({row["id"] for row in made}) == 500 and campaign.status()["state"] == "finished"

    tested = {(row["x.speed"], row["x.load"]) for row in rows(campaign)}
    reruns = [row for row in made if row["purpose"] == "calibration"]
    assert 150 < len(reruns) <= 166 and {(row["x.speed"], row["x.load"]) for row in reruns} == tested
    for row in made:  # each result is on record with the setting that gave it
        scenario = {name.partition(".")[2]: value for name, value in row.items() if "." in name}
        assert row["score"] == pytest.approx(cart.proxy(scenario)["distance"])
    assert np.median([row["calibrate.lag"] for row in made if row["purpose"] == "initial"]) == pytest.approx(
        0.4, abs=0.05
    )

    rng = np.random.default_rng(0)
    fresh = [{"speed": rng.uniform(5, 16), "load": rng.uniform(0, 0.6)} for _ in range(500)]
    fails = np.array([cart.proxy(scenario | cart.TRUTH)["distance"] >= 28 for scenario in fresh])
    flagged = campaign.predict(fresh)["chance"].to_numpy() >= 0.5
    assert flagged[fails].mean() > 0.9 and fails[flagged].mean() > 0.9


def test_a_command_gets_the_values_and_leaves_a_trace(project):
    command = json.dumps([sys.executable, "cart.py", "{speed}", "{load}", "{lag}", "6"])
    text = FILE.replace('python = "cart.py:proxy"\nruns = 300', f"command = {command}\nruns = 135")
    write(project, text.replace("grip = {", "# {").replace("runs = 10", "runs = 4"))
    project.cli("run", "c.toml", *QUIET, without_ray=True)
    found = of_proxy(weakspot.open("runs/c"))
    assert found["calibration"]["lag"]["estimate"] == pytest.approx(0.4, abs=0.03)
    assert [gap["name"] for gap in found["fit"]["gaps"]] == ["distance", "speed"]


@pytest.mark.slow
def test_a_seed_gives_the_same_campaign_on_ray_and_after_kills(project):
    write(project)
    project.cli("run", "c.toml", "--set", "proxy.workers=1", *QUIET, without_ray=True)
    arguments = "run", "c.toml", "--out", "runs/d", "--set", "proxy.workers=2", *QUIET
    for stages in (2, 4):
        driver, ledger = project.start(*arguments), project.path / "runs/d/ledger.jsonl"
        driver.until(lambda: ledger.exists() and ledger.read_text().count("reruns_planned") >= stages)  # noqa: B023
        driver.popen.kill()
        driver.popen.wait()
    project.start(*arguments, on_ray=True).end()

    def made(folder):
        keys = ("id", "x.speed", "calibrate.lag", "calibrate.grip", "score", "seed")
        return sorted(
            [row[key] for key in keys]
            for system in ("target", "proxy")
            for row in project.rows(system, folder)
        )

    assert made("runs/c") == made("runs/d") and len(made("runs/c")) == 310


def test_each_proxy_has_its_own_fit(project):
    proxies = {
        "fine": {"python": cart.proxy, "runs": 400, "calibrate": VALUES},
        "rough": {
            "python": lambda s: cart.proxy({**s, "grip": 6}),
            "runs": 200,
            "calibrate": {"lag": VALUES["lag"]},
        },
        "plain": {"python": lambda s: cart.proxy({**s, "grip": 8, "lag": 0}), "runs": 30},
    }
    campaign = played(proxies=proxies, search={"strategy": "fused"})
    assert_found(of_proxy(campaign, "fine")["calibration"])
    assert_found(of_proxy(campaign, "rough")["calibration"], {"lag": 0.4})
    assert of_proxy(campaign, "plain")["calibration"] == {}
    assert [part["done"] for part in campaign.status()["proxies"].values()] == [400, 200, 30]


@pytest.mark.parametrize("budget", [None, 400])
def test_a_pool_whose_target_is_a_column(project, budget):
    rng = np.random.default_rng(0)
    scenarios = [
        {"speed": round(rng.uniform(5, 16), 2), "load": round(rng.uniform(0, 0.6), 2)} for _ in range(150)
    ]
    lines = [f"{s['speed']},{s['load']},{cart.target(s, n)['distance']}" for n, s in enumerate(scenarios)]
    project.write("pool.csv", "\n".join(["speed,load,real", *lines]))
    campaign = played(
        space=None,
        pool={"file": "pool.csv", "features": ["speed", "load"]},
        target={"python": None, "column": "real"},
        proxy={"runs": budget},
        search={"strategy": "fused"},
    )
    values = of_proxy(campaign)["calibration"]
    assert all(values[name]["low"] <= true <= values[name]["high"] for name, true in cart.TRUTH.items())
    filled = [row["row"] for row in rows(campaign, "proxy") if row["purpose"] != "calibration"]
    assert len(filled) == len(set(filled)) == 150 and campaign.status()["proxy"]["used"] <= (budget or 300)


def test_a_manual_target_and_imported_results(project):
    campaign = create(target={"python": None, "manual": True}, search={"strategy": "fused"})
    old = [{"speed": 9.123456789123, "load": 0.1}, {"speed": 15.0, "load": 0.5}, {"speed": 40.0, "load": 0.5}]
    lines = [f"{s['speed']},{s['load']},{cart.target(s)['distance']}" for s in old]
    project.cli(
        "import",
        "runs/c",
        project.write("old.csv", "\n".join(["speed,load,distance", *lines])),
        "--system",
        "target",
    )
    campaign.run()
    while runs := campaign.ask():
        campaign.run()  # while the operator is at the rig
        for run in runs:
            campaign.tell(run, cart.target(run.scenario, run.seed))
        assert "not yet been calibrated" in project.cli("status", "runs/c").out
        campaign.run()
    assert_found(of_proxy(campaign)["calibration"])
    speeds = {row["x.speed"] for row in rows(campaign, "proxy") if row["purpose"] == "calibration"}
    assert 9.123456789123 in speeds and 40 not in speeds  # as it was run, and never outside the bounds
    assert (
        campaign.status()["proxy"]["used"] == 500 and "calibrated" not in project.cli("status", "runs/c").out
    )


def test_the_intervals_hold_the_true_values(project):
    held = []
    for seed in range(10):
        truth = {
            name: np.random.default_rng([seed, len(name)]).uniform(v["low"], v["high"])
            for name, v in VALUES.items()
        }
        campaign = played(
            folder=str(seed), seed=seed, target={"python": partial(cart.target, **truth), "runs": 8}
        )
        held += [v["low"] <= truth[n] <= v["high"] for n, v in of_proxy(campaign)["calibration"].items()]
    assert np.mean(held) >= 0.9


def test_a_ledger_that_is_restored_from_a_backup_goes_on(project):
    target = {"python": None, "manual": True}
    (campaign := create(target=target)).run()
    for run in campaign.ask():
        campaign.tell(run, cart.target(run.scenario, run.seed))
    backup = (ledger := project.path / "runs/c/ledger.jsonl").read_bytes()
    campaign.run()
    ledger.write_bytes(backup)
    (campaign := create(target=target)).run()
    assert_found(of_proxy(campaign)["calibration"])
    made = [row["id"] for row in rows(campaign, "proxy")]
    assert len(made) == len(set(made)) <= 500


def test_a_voided_run_leaves_the_fit_at_once(project):
    campaign = played()
    project.cli("amend", "runs/c", "--id", "t0002", "--void", "--reason", "a wet floor")
    assert of_proxy(campaign)["fit"]["scenarios"] == 11


@pytest.mark.parametrize(
    "more",
    [
        {"search": {"asynchronous": True, "strategy": "fused"}},
        {"search": {"goal": "rate"}},
        {"target": {"replicates": 2, "runs": 24}},
        {"search": {"strategy": "proxy-top"}},
    ],
)
def test_with_other_ways_to_search(project, more):
    campaign = played(**more)
    assert_found(of_proxy(campaign)["calibration"])
    assert (campaign.status()["state"], campaign.status()["proxy"]["used"]) == ("finished", 500)


def test_a_budget_in_seconds_holds(project):
    campaign = played(proxy={"runs": None, "seconds": 0.15})
    status = campaign.status()
    assert status["state"] == "finished" and 0.1 < status["proxy"]["seconds"] < 0.3
    assert of_proxy(campaign)["fit"]["scenarios"] >= 3


def test_runs_that_no_setting_explains_are_named_and_drag_nothing(project):
    def hits_a_wall(scenario, seed):
        return cart.target(scenario, seed, **({"grip": 2.0} if scenario["load"] < 0.1 else {}))

    campaign = played(target={"python": hits_a_wall, "runs": 20}, proxy={"runs": 800})
    found, odd = of_proxy(campaign), {row["id"] for row in rows(campaign) if row["x.load"] < 0.1}
    assert_found(found["calibration"])
    assert odd and {run["id"] for run in found["fit"]["unexplained"]} == odd


def test_values_that_are_idle_alike_pressed_or_fixed(project):
    def proxy(s):
        return cart.proxy(s | {"grip": s["grip"] * s["tyres"]})

    unit = {"low": 0.6, "high": 1.5}
    values = VALUES | {
        "tyres": unit,
        "paint": unit,
        "doors": {"low": 2, "high": 2},
        "lag": {"low": 0.0, "high": 0.3},
    }
    found = of_proxy(played(proxy={"python": proxy, "calibrate": values, "runs": 2000}))["calibration"]
    assert (found["grip"]["tied_to"], found["tyres"]["tied_to"]) == (["tyres"], ["grip"])
    assert [name for name, value in found.items() if value["identified"]] == ["lag"]
    assert {name: value["at_bound"] for name, value in found.items() if value["at_bound"]} == {"lag": "high"}
    assert found["paint"]["low"] < 0.7 and found["paint"]["high"] > 1.4 and found["doors"]["estimate"] == 2


def test_a_noisy_proxy_pins_no_idle_value(project):
    rng = np.random.default_rng(0)

    def noisy(scenario):
        return cart.target(
            {"speed": scenario["speed"], "load": scenario["load"]}, rng.integers(2**31), lag=scenario["lag"]
        )

    found = of_proxy(played(proxy={"python": noisy}))["calibration"]
    assert_found(found, {"lag": 0.4})
    assert found["grip"]["high"] - found["grip"]["low"] > 4


@pytest.mark.parametrize("vectorized", [None, 16])
def test_a_setting_that_crashes_is_unlikely_and_stops_nothing(project, vectorized):
    values = VALUES | {"lag": {"low": 0.0, "high": 3.0, "nominal": 0.1}}
    campaign = played(
        proxy={"python": cart.brittle, "calibrate": values, "runs": 1000, "vectorized": vectorized}
    )
    found, made = campaign.findings(), rows(campaign, "proxy")
    assert_found(found["proxies"]["proxy"]["calibration"])
    assert len(made) == 1000 and not found["error_regions"]
    erred = [row["purpose"] for row in made if row["state"] == "error"]
    assert (
        30 < erred.count("calibration") < 120 and erred.count("initial") < 10
    )  # four fifths of the range crash


def test_trust_is_judged_on_runs_that_the_fit_had_not_seen(project):
    """With a free value for each run, a fit matches all that it has seen, and predicts nothing."""
    truth = np.random.default_rng(0).uniform(20, 36, 6)
    campaign = played(
        space={"case": {"low": 0, "high": 5, "integer": True}},
        target={"python": lambda s: truth[s["case"]], "runs": 6},
        proxy={
            "python": lambda s: s[f"v{s['case']}"],
            "runs": 1500,
            "calibrate": {f"v{n}": {"low": 10, "high": 46, "nominal": 10} for n in range(6)},
        },
    )
    (gap,) = of_proxy(campaign)["fit"]["gaps"]
    assert gap["after"] > 0.5 * np.abs(truth - 28).mean()


@pytest.mark.parametrize("lag", [0.4, 0.7])
def test_a_new_build_starts_from_the_earlier_posterior_and_can_leave_it(project, lag):
    played(folder="old")
    target = {"python": partial(cart.target, lag=lag), "version": "2"}
    campaign = create(target=target, search={"earlier": ["old"], "strategy": "fused", "initial": None})
    before = of_proxy(campaign)
    assert_found(before["calibration"])
    assert before["fit"]["scenarios"] == 0 and "earlier build" in before["fit"]["notice"]
    campaign.run()
    assert_found(of_proxy(campaign)["calibration"], {"lag": lag, "grip": 6})


def test_a_finished_campaign_is_calibrated_with_no_further_target_run(project):
    def proxy(scenario):
        return cart.proxy({"lag": 0.1, "grip": 8, **scenario})

    before = rows(played(proxy={"python": proxy, "calibrate": None, "runs": 100}))
    campaign = played(proxy={"python": proxy, "runs": 600})
    found = of_proxy(campaign)
    assert_found(found["calibration"])
    assert [row["score"] for row in rows(campaign)] == [row["score"] for row in before]
    assert not found["missed"] and campaign.status()["proxy"]["used"] == 600
    # Without the table, runs that had other values are not the proxy's any more.
    assert of_proxy(create(proxy={"python": proxy, "calibrate": None, "runs": 600}))["missed"]


def test_a_proxy_that_ignores_its_values_or_shares_no_metric_is_told_so(project):
    deaf = played(proxy={"python": lambda s: cart.proxy(s | cart.TRUTH)})
    assert "same results with every setting" in of_proxy(deaf)["fit"]["notice"]
    apart = played(
        folder="d",
        failure=None,
        requirements={"distance": {"above": 28}, "heat": {"above": 1}},
        target={"python": lambda s: {"heat": s["load"]}},
    )
    assert "no metric or signal in common" in of_proxy(apart)["fit"]["notice"]


@pytest.mark.parametrize(
    ("old", "new", "key", "cure"),
    [
        ("grip = {", "load = {", "line 20: proxy.calibrate.load", "another name"),
        ("grip = {", "seed = {", "proxy.calibrate.seed", "another name"),
        ("runs = 300", "runs = 100", "line 17: proxy.runs", "at least 180 runs"),
        ('python = "cart.py:proxy"', 'column = "sim"', "proxy", "remove `calibrate`"),
        ('python = "cart.py:proxy"', "manual = true", "proxy", "remove `calibrate`"),
        ("[proxy.calibrate]", "[target.calibrate]", "target", "[proxy.calibrate]"),
        ("low = 4.0, high = 9.0, nominal = 8.0", "choices = [1, 2]", "proxy.calibrate", "`low` and `high`"),
        ("low = 4.0, high = 9.0", "min = 4.0, high = 9.0", "proxy.calibrate.grip.min", "'low'"),
        ("{ low = 4.0, high = 9.0, nominal = 8.0 }", "8.0", "proxy.calibrate.grip", "low = 0"),
        ("nominal = 8.0", 'when = "speed > 6"', "proxy.calibrate", "remove its `when`"),
    ],
)
def test_bad_input_gets_its_place_and_its_cure(project, old, new, key, cure):
    write(project, FILE.replace(old, new))
    said = project.refused("check", "c.toml")
    assert key in said and cure in said, said


@pytest.mark.parametrize("vectorized", ["", "\nvectorized = 8"])
@pytest.mark.parametrize(
    ("name", "remark"), [("proxy", "lag changes"), ("deaf", "ignore lag"), ("brittle", "lag = 0.8 it ends")]
)
def test_check_tries_each_value(project, name, remark, vectorized):
    write(project, FILE.replace('"cart.py:proxy"', f'"cart.py:{name}"{vectorized}'))
    said = project.cli("check", "c.toml")
    assert remark in said.out + said.err and "grip changes" in said.out


def test_the_report_and_mlflow_show_the_posterior(project):
    write(project, FILE.replace("grip = {", '"<b>grip" = { low = 0, high = 1 }\ngrip = {'))
    assert "best with lag 0." in project.cli("run", "c.toml", without_ray=True).out
    page, values = (
        (project.path / "runs/c/report.html").read_text(),
        of_proxy(weakspot.open("runs/c"))["calibration"],
    )
    assert (
        "<b>grip" not in page
        and page.count("The posterior of") == 3
        and "before and after calibration" in page
    )
    client = MlflowClient(f"sqlite:///{project.path}/runs/c/mlflow.db")
    (run,) = client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])
    for key in ("estimate", "low", "high", "nominal"):
        assert run.data.metrics[f"calibration.proxy.lag.{key}"] == pytest.approx(values["lag"][key], rel=1e-5)


def test_a_traces_summaries_do_not_depend_on_its_rate_or_its_start():
    def sampled(time):
        return summaries(Trace({"time": (time + 100 * len(time)).tolist(), "gap": np.sin(time).tolist()}))

    uneven = np.r_[np.linspace(0, 1, 900), np.linspace(1.01, 6, 80)]
    assert (
        sampled(uneven) == pytest.approx(sampled(np.linspace(0, 6, 121)), abs=0.005)
        and len(sampled(uneven)) == 6
    )
