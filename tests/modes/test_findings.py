import subprocess
import sys

import numpy as np
import pytest

from orchestrator.operations import amending, asking, results, steering
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.results import ResultEntry
from orchestrator.rate.interval import exact_rate
from tests.support.campaigns import findings, scored

TRUE_RATE = (30 - 12.5) / 25 / 3


def by_hand(play, **overrides):
    text = play.text.replace('python = "unused.py:target"', "manual = true")
    return play(text, target=None, search__initial=8, **overrides)


def test_a_mode_is_told_in_the_users_names_and_sign(play):
    folder = play(target__runs=120, search__initial=120)
    (mode,) = findings(folder).modes
    assert mode.rule.startswith("speed >= 1") and mode.rule.endswith(' and road == "ice"')
    assert mode.runs == [run.id for run in folder.state.failures]
    assert mode.worst == min(folder.state.failures, key=folder.state.score).id
    assert mode.proxies == {"proxy": (len(mode.runs), len(mode.runs))}


def test_the_rate_rests_on_the_random_runs_alone(play):
    folder = play(search__strategy="proxy-top", search__initial=15)
    drawn = [run for run in folder.state.counted if run.origin == "initial"]
    rate = findings(folder).rate
    assert len(folder.state.failures) > 40
    assert rate.runs == len(drawn) == 15
    assert rate.rate == exact_rate(sum(folder.state.score(run) < 0 for run in drawn), 15)


def test_no_random_run_gives_no_rate(play):
    assert findings(play(search__initial=0, target__runs=10)).rate.rate is None


def test_new_bounds_and_a_new_version_each_start_the_rate_afresh(play):
    assert findings(play(target__runs=12, search__initial=12)).rate.runs == 12
    later = {"search__initial": 12, "search__audit": 0.5, "space__speed__high": 40.0}
    assert findings(play(target__runs=20, **later)).rate.runs == 4
    found = findings(play(target__runs=24, target__version="v2", **later))
    assert len(found.runs) == 4 and found.rate.runs == sum(run.origin != "search" for run in found.runs)


def test_replicates_count_once(play):
    assert findings(play(target__replicates=3, target__runs=30)).rate.runs == 10


def test_draws_without_an_outcome_widen_the_interval_until_they_are_retried(play):
    folder = by_hand(play)
    runs = asking.ask(folder, 8)
    changed = ResultEntry(runs[5].id, scored("ttc", -1.0), as_run=(runs[5].scenario | {"speed": 30.0}, None))
    told = [
        ResultEntry(run.id, scored("ttc", score)) for run, score in zip(runs, (-1.0, 2.0, 3.0), strict=False)
    ]
    results.tell(
        folder,
        [
            *told,
            ResultEntry(runs[3].id, EnteredOutcome.of_error("crashed")),
            ResultEntry(runs[4].id, None),
            changed,
        ],
    )
    amending.amend(folder, runs[2].id, None, "the sensor was loose")
    assert findings(folder).rate.rate == exact_rate(1, 2, unresolved=4)
    results.tell(folder, [ResultEntry(steering.retry(folder, runs[3].id).id, scored("ttc", 5.0))])
    assert findings(folder).rate.rate == exact_rate(1, 3, unresolved=3)


@pytest.mark.parametrize(("runs", "exact"), [(30, False), (50, True)])
def test_a_pools_rate_agrees_with_the_rows_known_to_fail(play, tmp_path, runs, exact):
    (tmp_path / "pool.csv").write_text("x,y\n" + "".join(f"{x},{x}\n" for x in range(50)))
    text = "failure.above = 45.0\npool = { file = 'pool.csv', features = ['x'] }\n"
    text += "proxy.column = 'y'\ntarget.column = 'y'"
    rate = findings(play(text, target__runs=runs, search__strategy="proxy-top")).rate.rate
    assert rate.low == 0.1 <= rate.estimate <= rate.high <= 0.5
    assert (rate.high == 0.1) == exact


def test_the_proxys_mistakes_are_located(play):
    def blind_to_ice(scenario):
        return 20 - 0.6 * scenario["speed"] - 30 * (scenario["gap"] < 4)

    (found,) = findings(
        play(proxy=blind_to_ice, target__runs=120, search__initial=120)
    ).by_requirement.values()
    (proxy,) = found.proxies
    assert 'road == "ice"' in str(found.where_wrong(proxy, proxy.trust.missed)[0].rule)
    assert "gap <= 4" in str(found.where_wrong(proxy, proxy.trust.false_alarms)[0].rule)
    assert not np.isin(proxy.trust.missed, proxy.trust.false_alarms).any()


def test_findings_load_no_plotting_library(play):
    code = (
        "import sys, pathlib\n"
        "from orchestrator.modes.campaign_findings import CampaignFindings\n"
        "from orchestrator.store.folder import read_folder\n"
        "assert CampaignFindings(read_folder(pathlib.Path(sys.argv[1]))).modes\n"
        "print({'matplotlib', 'jinja2', 'torch', 'ray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, play().path], text=True) == "set()\n"
