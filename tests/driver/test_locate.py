from tests.support.campaigns import BY_HAND


def test_the_folder_of_a_campaign_file_stands_for_its_runs(project):
    project.write("foo/campaign.toml", f'name = "braking"\n{BY_HAND}')
    project.cli("ask", "foo")
    assert project.status("foo") == project.status("runs/braking")
    assert "Did you mean runs/braking?" in project.refused("status", "braking")
    assert "--out 'a b'" in project.refused("status", "a b")
