import json

import numpy as np
import pytest
from scipy import stats

import weakspot
from orchestrator.cli.summary import summary
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.operations import asking, results, steering
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.results import ResultEntry
from orchestrator.rate import sampling
from orchestrator.store.folder import read_folder
from orchestrator.views.report.json import figures
from tests.support import campaigns
from tests.support.campaigns import scored
from tests.support.project import QUIET

NORMAL = '{ low = -6.0, high = 6.0, distribution = { name = "norm" } }'
RARE = f"""
space = {{ a = {NORMAL}, b = {NORMAL} }}
requirements = {{ far = {{ above = 2.6 }}, near = {{ below = -1.0 }} }}
proxy = {{ python = "unused.py:proxy", runs = 200 }}
target = {{ python = "unused.py:target", runs = 70 }}
search = {{ goal = "rate", batch = 10 }}
"""
POOL = """
failure.above = 180.0
pool = { file = "pool.csv", weight = "w", features = ["x"] }
proxy.column = "sim"
target = { column = "real", runs = 50 }
search = { goal = "rate", batch = 10 }
"""
POOL_RATE = 20 / (20 + 180 * 5)


@pytest.fixture(autouse=True)
def small_frame(monkeypatch):
    monkeypatch.setattr(sampling, "FRAME", 2**14)


@pytest.fixture
def guided(monkeypatch):
    """However common failures are, as they may turn out to be once the draws are guided."""
    monkeypatch.setattr(sampling, "RARE", 2)


@pytest.fixture
def pool(tmp_path):
    rows = "".join(f"{x},{5 if x < 180 else 1},{x + x % 7},{x}\n" for x in range(200))
    (tmp_path / "pool.csv").write_text("x,w,sim,real\n" + rows)


def found(folder):
    return CampaignFindings(folder.snapshot())


def test_two_rare_requirements_each_get_their_rate(play):
    def system(scenario):
        return {"far": scenario["a"], "near": scenario["b"] + 1.3}

    findings = found(play(RARE, target=system, proxy=system, target__runs=160))
    report, far, near = json.loads(json.dumps(figures(findings))), stats.norm.sf(2.6), stats.norm.cdf(-2.3)
    assert [run.purpose for run in findings.runs] == ["initial"] * 10 + ["audit"] * 150
    rates = [*(part["rate"] for part in report["requirements"].values()), report["rate"]]
    for rate, truth in zip(rates, (far, near, far + near - far * near), strict=True):
        assert rate["estimate"] == pytest.approx(truth, rel=0.3) and 0 < rate["low"] < truth < rate["high"]
        assert (rate["runs"], rate["guided"]) == (160, 150)
    assert rates[0]["model"]["high"] < 2 * far and rates[0]["more_runs"][-1]["under"] == 0.01
    text = "\n".join(summary(findings.snapshot, findings))
    assert "of scenarios in service fail" in text and "weighted by its chance" in text


def test_modes_are_ranked_by_their_share_of_the_failures_in_service(play):
    def system(scenario):
        return {"far": 2.6 + max(scenario["a"] - 1.5, -2 - scenario["a"]), "near": 0.0}

    modes = found(play(RARE, target=system, proxy=system)).modes
    large = stats.norm.sf(1.5) / (stats.norm.sf(1.5) + stats.norm.sf(2))
    assert sorted(mode.share for mode in modes) == pytest.approx([1 - large, large], abs=0.06)


def test_a_pools_rate_follows_its_weights_and_every_row_taken_is_on_record(play, pool, guided):
    folder = play(POOL, search__goal="modes", search__audit=0.6)
    state, rate = folder.state, found(folder).rate
    assert rate.rate.estimate == pytest.approx(POOL_RATE, rel=0.25) and rate.guided == 24
    assert len({run.row for run in state.runs.values()}) == 50
    before_last_draw = list(state.runs)[: list(state.runs).index(state.sampled[-1].id) + 1]
    assert [record.id for record in state.sampled] == before_last_draw
    for record in state.sampled:
        assert record.share == pytest.approx(folder.domain.weights[state.runs[record.id].row])


def test_a_resumed_campaign_draws_as_an_unbroken_one(play, pool, guided):
    play(POOL, target__runs=30)
    assert play(POOL).state.sampled == play(POOL, name="whole").state.sampled


def test_a_pool_that_is_run_in_full_has_its_exact_rate(play, pool):
    rate = found(play(POOL, target__runs=250, search__batch=100)).rate.rate
    assert (rate.low, rate.estimate, rate.high) == pytest.approx((POOL_RATE,) * 3)


def test_a_changed_limit_is_judged_on_the_same_draws(play, pool, guided):
    play(POOL)
    rate = found(play(POOL, failure__above=150.0)).rate
    assert rate.guided == 40 and rate.rate.low < 170 / 920 < rate.rate.high


def test_a_new_version_starts_afresh_and_allows_for_the_rows_that_it_cannot_run(play, pool, guided):
    play(POOL, target__version="1")
    rate = found(play(POOL, target__version="2", target__runs=90)).rate
    assert rate.runs == 40 and rate.unjudged_share > 0.1 and rate.rate.high > rate.unjudged_share


def test_new_bounds_start_afresh(play):
    play(search__goal="rate", search__initial=10, target__runs=20)
    folder = play(search__goal="rate", search__initial=10, target__runs=30, space__speed__high=40.0)
    assert found(folder).rate.runs == 10


def test_more_initial_runs_count_beside_the_guided_ones(play, guided):
    play(search__goal="rate", search__initial=10, target__runs=20)
    rate = found(play(search__goal="rate", search__initial=35, target__runs=35)).rate
    assert (rate.runs, rate.guided) == (35, 10)


def test_draws_by_hand_that_err_or_change_are_unresolved_until_retried(play, guided):
    text = play.text.replace('python = "unused.py:target"', "manual = true")
    folder = play(text, target=None, search__goal="rate", search__initial=6)
    results.tell(
        folder,
        [ResultEntry(run.id, scored("ttc", 15 - run.scenario["speed"])) for run in asking.ask(folder, 6)],
    )
    runs = asking.ask(folder, 5)
    changed = ResultEntry(runs[2].id, scored("ttc", -1.0), as_run=(runs[2].scenario | {"speed": 30.0}, None))
    results.tell(
        folder,
        [
            ResultEntry(runs[0].id, scored("ttc", 1.0)),
            ResultEntry(runs[1].id, EnteredOutcome.of_error("crashed")),
            changed,
        ],
    )
    before = found(folder).rate
    assert (before.runs, before.guided, before.unresolved) == (7, 1, 2)
    results.tell(folder, [ResultEntry(steering.retry(folder, runs[1].id).id, scored("ttc", 5.0))])
    after = found(folder).rate
    assert (after.runs, after.unresolved) == (8, 1) and after.rate.high <= before.rate.high


@pytest.mark.slow
def test_the_page_says_what_is_proved_and_what_is_only_believed(play, show, guided):
    text = show(play(search__goal="rate", search__initial=10), width=390).inner_text("#rate")
    assert (
        "show that the rate is at least" in text and "no guarantee" in text and "recorded probability" in text
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_page_plots_infinite_scores(play, show):
    def system(scenario):
        return (
            float("inf")
            if scenario["speed"] < 12
            else -float("inf")
            if scenario["speed"] > 28
            else 20 - scenario["speed"]
        )

    assert "speed" in show(play(target=system, proxy=system)).inner_text("#modes")


ROADS = {
    "road": {"choices": ["dry", "wet", "ice"], "weights": [85, 12, 3]},
    "load": {"choices": [0, 1, 2], "weights": [1, 7, 2]},
}


def on_roads(target, runs, seed=0, **search):
    settings = {"seed": seed, "failure": {"above": 0.5}, "space": ROADS, "search": search}
    campaign = weakspot.create(settings | {"target": {"manual": True, "runs": runs}}, f"runs/{seed}")
    campaign.run({"target": target})
    return campaign.status()["target"]["done"], CampaignFindings(read_folder(campaign.folder)).rate


@pytest.mark.parametrize("search", [{"goal": "rate", "batch": 15}, {"initial": 40}])
def test_on_a_noisy_target_each_draw_is_a_run_and_the_interval_holds(project, search):
    rng = np.random.default_rng(0)
    trials = [on_roads(lambda s: float(rng.random() < 0.3), 40, seed, **search) for seed in range(8)]
    assert all(done == 40 >= found.runs > 35 for done, found in trials)
    assert all(found.rate.low < 0.3 < found.rate.high for _, found in trials)
    assert np.mean([found.rate.estimate for _, found in trials]) == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize("search", [{"goal": "rate"}, {"initial": 200, "batch": 5}])
def test_a_target_that_has_shown_that_it_repeats_itself_is_spared_further_repeats(project, search):
    def exact(scenario):
        return {"dry": 0.11, "wet": 0.41, "ice": 0.71}[scenario["road"]] + 0.06 * scenario["load"]

    done, found = on_roads(exact, 200, **search)
    truth = 0.03 + 0.12 * 0.2
    assert found.runs <= done < 70 and found.rate.low - 1e-9 <= truth <= found.rate.high + 1e-9 < 0.08


def test_one_run_of_each_row_settles_the_rate_of_a_table_and_not_of_a_noisy_target(project):
    rng = np.random.default_rng(0)
    file = campaigns.pool(project, size=40, runs=40, extra='[search]\ngoal = "rate"')
    project.cli("run", file, *QUIET)
    table_rate = CampaignFindings(read_folder(project.path / "runs/c")).rate.rate
    project.write("c.toml", file.read_text().replace('column = "real"', "manual = true"))
    weakspot.create("c.toml", "noisy").run({"target": lambda s: float(rng.random() < 0.3)})
    noisy = CampaignFindings(read_folder(project.path / "noisy")).rate.rate
    assert table_rate.low == table_rate.high and noisy.low < 0.25 < 0.35 < noisy.high
