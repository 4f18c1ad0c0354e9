"""A campaign that changes between two runs."""

import pytest

import weakspot
from orchestrator.driver.replay import new_build
from orchestrator.store.events import Proposed, Started
from orchestrator.store.folder import Folder, read_folder
from tests.support.campaigns import BY_HAND, SPACE, box, changed, cut_off, pool, rows, table
from tests.support.project import QUIET
from tests.support.stand_ins import height


class TestAfterTheEnd:
    @pytest.fixture(autouse=True)
    def finished(self, project):
        self.first = table()
        self.first.run()
        self.before = rows(self.first)

    def changed(self, **parts):
        campaign, notices = changed(**parts)
        campaign.run()
        return campaign, notices

    def test_larger_budgets_go_on(self):
        campaign, notices = self.changed(target={"runs": 20}, proxy={"runs": 100})
        assert "target.runs: 12 -> 20" in notices
        assert rows(campaign)[:12] == self.before and len(rows(campaign)) == 20
        assert len({(row["x.x"], row["x.y"]) for row in rows(campaign, "proxy")}) == 100

    def test_smaller_budgets_lose_nothing(self):
        campaign, _ = self.changed(target={"runs": 5}, proxy={"runs": 10})
        assert rows(campaign) == self.before and len(rows(campaign, "proxy")) == 60

    def test_new_bounds_hold_for_new_runs(self):
        space = {**SPACE, "x": {"low": 2.0, "high": 3.0}}
        campaign, _ = self.changed(space=space, target={"runs": 18}, proxy={"runs": 80})
        assert rows(campaign)[:12] == self.before
        assert sum(row["x.x"] >= 2 for row in rows(campaign)) == 6
        assert sum(row["x.x"] >= 2 for row in rows(campaign, "proxy")) == 20

    def test_a_new_threshold_judges_old_scores_anew(self):
        campaign, _ = self.changed(failure={"above": -5.0})
        assert [campaign.status()[system]["failures"] for system in ("target", "proxy")] == [12, 60]

    def test_versions_are_pooled_only_where_declared_compatible(self):
        everything = {"failure": {"above": -5.0}}
        campaign, notices = self.changed(target={"runs": 17, "version": "2"}, **everything)
        assert "no longer counted" in notices and campaign.status()["target"]["failures"] == 5
        assert [row["version"] for row in rows(campaign)] == [""] * 12 + ["2"] * 5
        campaign, _ = self.changed(target={"runs": 17, "version": "2", "compatible": [""]}, **everything)
        assert campaign.status()["target"]["failures"] == 17

    @pytest.mark.parametrize(
        ("change", "reason"),
        [
            ({"failure": {"above": 0.8, "metric": "ttc"}}, "measure 'score'"),
            ({"space": {"x": SPACE["x"]}}, "parameters x, y"),
            ({"space": {**SPACE, "y": {"choices": [0, 1]}}}, "as a number"),
            ({"seed": 4}, "seed 0"),
        ],
    )
    def test_another_meaning_is_refused(self, change, reason):
        ledger = (self.first.folder / "ledger.jsonl").read_bytes()
        with pytest.raises(weakspot.InputError, match=reason):
            table(**change)
        assert (self.first.folder / "ledger.jsonl").read_bytes() == ledger


@pytest.mark.parametrize(
    "narrower", [{"space": {**SPACE, "x": {"low": 0.0, "high": 0.5}}}, {"constraints": ["x <= 0.5"]}]
)
def test_no_pending_run_starts_outside_new_bounds(project, narrower):
    first = cut_off(table(search={"initial": 10}))
    outside = [row["id"] for row in rows(first) if row["state"] == "pending" and row["x.x"] > 0.5]
    (campaign, notices), speeds = changed(search={"initial": 10}, **narrower), []
    campaign.run({"target": lambda scenario: speeds.append(scenario["x"]) or height(scenario)})
    assert len(speeds) == 11 and max(speeds) <= 0.5
    assert [row["id"] for row in rows(campaign) if row["state"] == "skipped"] == outside
    assert 0 < len(outside) < 9 and f"{outside[0]} no longer fits" in notices


def test_a_run_on_a_sheet_stays_open_under_new_bounds_and_is_not_handed_out_again(project):
    runs = weakspot.create(project.write("c.toml", BY_HAND)).ask()
    with pytest.warns() as notices:
        campaign = weakspot.create("c.toml", overrides={"space.speed.low": 31, "space.speed.high": 40})
    assert sum("is on a run sheet" in str(notice.message) for notice in notices) == len(runs)
    assert [run.scenario["speed"] >= 31 for run in campaign.ask(2)] == [True, True]
    campaign.tell(runs[0], 0.1)


def test_a_result_by_hand_is_of_the_version_that_it_was_last_handed_out_for(project):
    campaign = weakspot.create(project.write("c.toml", BY_HAND))
    old, new, broken, _ = campaign.ask()
    campaign.tell(broken, error="rain")
    project.cli("retry", "runs/c", "--id", broken.id)
    assert (
        "on a run sheet for an earlier"
        in project.cli("run", "runs/c", "--set", "target.version=2", *QUIET).err
    )
    campaign.tell(old, 0.1)
    campaign.tell("t0005", 0.1)
    assert campaign.ask(1) == [new]
    campaign.tell(new, 0.1)
    done = {row["id"]: row["version"] for row in rows(campaign) if row["failed"]}
    assert done == {old.id: "", new.id: "2", "t0005": "2"} and campaign.status()["target"]["failures"] == 2


def test_a_blank_that_is_filled_in_is_on_record_and_then_fixed(project):
    whole = pool(project).with_name("pool.csv").read_text()
    project.write("pool.csv", whole.replace(",0.1\n", ",\n", 1))
    project.cli("run", "c.toml", *QUIET)
    project.write("pool.csv", whole)
    assert "Changed pool: blanks filled in: fixed" in project.cli("run", "c.toml", *QUIET).err
    assert {row["x.fixed"] for row in project.rows("proxy")} == {"0.1"}
    assert "Changed" not in project.cli("run", "c.toml", *QUIET).err
    project.write("pool.csv", whole.replace(",0.1\n", ",0.2\n", 1))
    assert "fixed of scenario 1 is 0.1, not 0.2" in project.refused("run", "c.toml")


def test_a_replay_refuses_a_pool_whose_rows_have_moved(project):
    project.write("c.toml", pool(project).read_text().replace('id = "token"', ""))
    project.cli("run", "c.toml", *QUIET)
    headings, *lines = (project.path / "pool.csv").read_text().splitlines()
    project.write("pool.csv", "\n".join([headings, *reversed(lines)]))
    assert "x of scenario 1 is" in project.refused("replay", "runs/c", "--campaign", "c.toml")


def test_a_changed_secret_is_not_shown(project):
    table(target={"runtime_env": {"env_vars": {"TOKEN": "first"}}})
    _, notices = changed(target={"runtime_env": {"env_vars": {"TOKEN": "second"}}})
    assert "env_vars.TOKEN" in notices and "first" not in notices and "second" not in notices


HELD = box('python = "sim.py:height"\nruns = 3')


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("written", ["", "\nconfirm = false"])
def test_confirm_outlasts_the_set_that_gave_it(project, written):
    def confirms(**overrides):
        return Folder.open(weakspot.create("c.toml", overrides=overrides).folder).campaign.target.confirm

    project.write("c.toml", HELD.replace("runs = 3", f"runs = 3{written}"))
    assert confirms(**{"target.confirm": True}) and confirms() and confirms(**{"target.runs": 4})
    assert not confirms(**{"target.confirm": False}) and not confirms()
    assert confirms(**{"target.confirm": True})
    project.write("c.toml", HELD.replace("runs = 3", "runs = 5\nconfirm = false"))
    assert not confirms()


@pytest.mark.filterwarnings("ignore")
def test_confirm_outlasts_a_manual_target_and_holds_in_a_replay(project):
    weakspot.create(project.write("c.toml", HELD), overrides={"target.confirm": True})
    weakspot.create(project.write("c.toml", box("manual = true\nruns = 3")))
    folder = weakspot.create(project.write("c.toml", HELD)).folder
    assert Folder.open(folder).campaign.target.confirm
    assert new_build(read_folder(folder), "c.toml", {"target.version": "2"}).campaign.target.confirm


NARROW = {"space": {**SPACE, "x": {"low": 2.0, "high": 3.0}}}


@pytest.mark.parametrize(("repeatable", "state"), [(True, "skipped"), (False, "unknown")])
def test_a_dead_drivers_run_does_not_start_again_outside_new_bounds(project, repeatable, state):
    settings = {"target": {"repeatable": repeatable}, "search": {"initial": 1}}
    first = table(**settings)
    first.ask(1)
    proposed = Proposed(id="t0002", purpose="initial", batch=0, scenario={"x": 0.5, "y": 0.5})
    Folder.open(first.folder).record(proposed, Started(id="t0002"))
    (campaign, _), ran = changed(**settings, **NARROW), []
    campaign.run({"target": lambda scenario: ran.append(scenario["x"]) or height(scenario)})
    assert min(ran) >= 2 and rows(campaign)[1]["state"] == state


def test_no_run_is_retried_outside_new_bounds(project):
    cut_off(table(search={"initial": 1}))
    campaign, _ = changed(search={"initial": 1}, **NARROW)
    project.refused("retry", "runs/c", "--id", "t0001")
    assert [row["state"] for row in rows(campaign)] == ["unknown"]
