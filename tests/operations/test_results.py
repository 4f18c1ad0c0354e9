import os
import warnings

import pytest

import weakspot
from orchestrator.operations import asking
from orchestrator.store.folder import Folder
from orchestrator.strategies.baselines import Uniform
from tests.support.campaigns import BY_HAND, cut_off, rows, table


@pytest.mark.parametrize("retries", [1, 2])
@pytest.mark.parametrize("command", [["tell"], ["amend", "--reason", "it was in the rig's log"]])
def test_a_result_that_turns_up_calls_off_its_retry(project, command, retries):
    campaign, latest = table(search={"initial": 1}), "t0001"
    for _ in range(retries):
        cut_off(campaign)
        project.cli("retry", "runs/c", "--id", latest)
        latest = rows(campaign)[-1]["id"]
    project.cli(*command, "runs/c", "--id", "t0001", "--score", 0.5)
    assert [row["state"] for row in rows(campaign)] == ["done", *["unknown"] * (retries - 1), "skipped"]


def test_a_retry_that_was_skipped_can_be_asked_for_again(project):
    campaign = cut_off(table(search={"initial": 1}))
    project.cli("retry", "runs/c", "--id", "t0001")
    project.cli("skip", "runs/c", "--id", "t0002")
    project.cli("retry", "runs/c", "--id", "t0001")
    assert [(row["state"], row["retry_of"]) for row in rows(campaign)][2:] == [("pending", "t0001")]


def test_a_replay_makes_no_run_with_an_id_of_the_campaigns_own(project):
    campaign = weakspot.create(project.write("c.toml", BY_HAND))
    campaign.tell(campaign.ask()[0], 0.1)
    project.cli("replay", "runs/c", status=1)
    project.cli("tell", "runs/c", "--id", "r1-t0001", "--score", "error")
    assert "--again" in project.refused("retry", "runs/c", "--id", "r1-t0001")


def test_asking_goes_on_when_another_process_changes_the_campaign_meanwhile(project, monkeypatch):
    campaign, propose, calls = weakspot.create(project.write("c.toml", BY_HAND)), Uniform.propose, []

    def meanwhile(*arguments):
        calls.append(True)
        assert len(calls) < 5
        with warnings.catch_warnings(action="ignore"):
            weakspot.create("c.toml", overrides={"space.speed.high": 6})
        return propose(*arguments)

    monkeypatch.setattr(Uniform, "propose", meanwhile)
    assert [run.scenario["speed"] <= 6 for run in campaign.ask(7)[4:]] == [True] * 3


def test_a_reason_in_another_encoding_leaves_the_folder_readable(project):
    campaign = weakspot.create(project.write("c.toml", BY_HAND))
    campaign.tell(campaign.ask()[0], error=os.fsdecode(b"gr\xf6\xdfe"))
    assert rows(campaign)[0]["error"] == "gr??e"
    project.cli("amend", "runs/c", "--id", "t0001", "--void", "--reason", os.fsdecode(b"\xe9t\xe9"))
    assert rows(campaign)[0]["amended"].endswith("?t?")


def test_no_run_goes_both_to_a_sheet_and_to_an_operator(project):
    campaign = weakspot.create(project.write("c.toml", BY_HAND))
    on_sheet, folder = campaign.ask(2), Folder.open(campaign.folder)
    assert asking.propose_and_take(folder, "night shift").id == "t0003"
    assert [run.id for run in campaign.ask(3)] == [*(run.id for run in on_sheet), "t0004"]
    assert "t0003 is left out" in project.cli("ask", "runs/c").err
    assert asking.take(folder, "day shift", "t0001").handed_to == "day shift"
