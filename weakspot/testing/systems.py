"""What every kind of system must do, whoever wrote it."""

from pathlib import Path

import pytest

import weakspot

RUNS = 4


class SystemContract:
    """Tests that a kind of system gives results that can be judged, in a worker's own process. It makes real runs.

    Attributes:
        campaign: A campaign file whose target is the plug-in. It needs no proxy.
        repeatable: Whether a scenario and a seed always give the same result. False for hardware.
    """

    campaign: str | Path
    repeatable: bool = True

    def play(self, folder, **overrides):
        """The target's rows of the export."""
        small = {"target.runs": RUNS, "search.strategy": "random", "search.initial": RUNS}
        campaign = weakspot.create(self.campaign, folder, overrides=small | overrides)
        campaign.run()
        return [row for row in campaign.results().to_pylist() if row["system"] == "target"]

    def test_every_run_gives_a_result_that_the_requirements_can_judge(self, tmp_path):
        rows = self.play(tmp_path / "folder")
        assert [row["error"] for row in rows if row["error"] and not row["error"].startswith("invalid")] == []
        assert any(row["state"] == "done" for row in rows)

    def test_a_result_does_not_depend_on_the_runs_before_it(self, tmp_path):
        """One instance makes all the runs, and then a new process makes each."""
        if not self.repeatable:
            pytest.skip("its results are not repeatable")
        results = [
            [{key: value for key, value in row.items() if key != "seconds"} for row in rows]
            for rows in (self.play(tmp_path / "a"), self.play(tmp_path / "b", **{"target.restart_every": 1}))
        ]
        assert results[0] == results[1]

    def test_a_misspelt_option_is_refused_before_any_run(self, tmp_path):
        with pytest.raises(weakspot.InputError, match="no_such_option"):
            self.play(tmp_path / "folder", **{"target.options.no_such_option": 1})
