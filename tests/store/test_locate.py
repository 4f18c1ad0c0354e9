from tests.support.campaigns import BY_HAND, pool
from tests.support.project import QUIET


def test_the_folder_of_a_campaign_file_stands_for_its_runs(project):
    project.write("foo/campaign.toml", f'name = "braking"\n{BY_HAND}')
    project.cli("ask", "foo")
    assert project.status("foo") == project.status("runs/braking")
    assert "Did you mean runs/braking?" in project.refused("status", "braking")
    assert "--out 'a b'" in project.refused("status", "a b")


def test_a_folder_that_holds_its_own_campaign_file_is_resumed_and_not_started_anew(project):
    pool(project).rename("campaign.toml")
    project.cli("run", "campaign.toml", "--out", ".", *QUIET)
    project.cli("run", ".", "--set", "target.runs=14", *QUIET)
    assert project.status(".")["target"]["used"] == 14 and not (project.path / "runs").exists()
