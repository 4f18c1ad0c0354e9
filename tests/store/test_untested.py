"""Where the version under test has no result, nothing says "0 failures" as if it had passed."""

import pytest

import weakspot
from tests.support.campaigns import pool, table
from tests.support.project import QUIET
from tests.support.stand_ins import raises

NEW_BUILD = ["run", "c.toml", "--set", "target.version=2"]


def test_a_new_build_with_no_budget_left_is_called_untested(project):
    project.cli("run", pool(project), *QUIET)
    said = project.cli(*NEW_BUILD, "--no-mlflow", status=1)
    status = project.status()
    assert (status["state"], status["target"]["counted"]) == ("stopped", 0)
    for text in (said.out, project.cli("status", "runs/c").out, status["notice"]):
        assert "Version '2' of the target is untested" in text and "finished" not in text
    assert "of the target is untested" in (project.path / "runs/c/report.html").read_text()
    assert "is untested" in project.cli("report", "runs/c", "--json").out


def test_a_few_runs_of_a_new_build_are_not_passed_off_as_the_whole_budget(project):
    project.cli("run", pool(project), *QUIET)
    said = project.cli(*NEW_BUILD, "--set", "target.runs=14", *QUIET)
    assert "in 2 results of this version, 12 of other versions" in said.out
    assert (project.status()["state"], project.status()["notice"]) == ("finished", "")


def test_a_budget_that_went_on_errors_alone_is_no_pass(project):
    with pytest.raises(weakspot.WeakspotError, match="untested: no run gave a result"):
        table(target={"python": raises, "runs": 2}).run()
