"""Whatever people and drivers do to a campaign, in whatever order."""

import contextlib
import random
import warnings
from collections import Counter

import pytest

import weakspot
from orchestrator.driver.by_hand import desk
from orchestrator.driver.by_hand.importing import Earlier, import_results
from orchestrator.driver.folder import Folder
from orchestrator.ledger.ledger import Ledger
from tests.support.campaigns import pool, rows

SPACES = {
    "box": {"x": {"low": 0.0, "high": 1.0}, "y": {"low": 0.0, "high": 1.0}},
    "grid": {"x": {"low": 0.0, "high": 1.0, "step": 0.25}, "y": {"choices": [0.0, 0.5, 1.0]}},
}
SETTINGS = {
    "target.runs": [3, 8, 14, 30],
    "target.version": ["", "2"],
    "target.replicates": [1, 2],
    "proxy.runs": [1, 9, 25],
    "proxy.version": ["", "2"],
    "search.batch": [1, 4],
    "search.audit": [0.0, 0.5],
    "search.strategy": ["random", "proxy-top"],
    "constraints": [[], ["x < 0.6"]],
}


class Life:
    def __init__(self, definition, chance):
        self.definition, self.chance, self.overrides = definition, chance, {}
        self.calls, self.scores = Counter(), {}
        self.change()

    @property
    def folder(self):
        return Folder(Ledger.open(self.campaign.folder))

    def any_id(self):
        return self.chance.choice([*self.folder.state.runs, "t9999"])

    def change(self):
        key = self.chance.choice(list(SETTINGS))
        self.overrides[key] = self.chance.choice(SETTINGS[key])
        with warnings.catch_warnings(action="ignore"):
            self.campaign = weakspot.create(self.definition, "c", overrides=self.overrides)

    def target(self, scenario, seed):
        state = self.folder.state
        (run,) = state.running
        assert (run.seed, run.handed) == (seed, False) and state.used < state.campaign.target.runs
        assert run.retry_of or not state.campaign.constraints or scenario["x"] < 0.6
        self.calls[run.id] += 1
        if (luck := self.chance.random()) < 0.3:
            raise KeyboardInterrupt if luck < 0.2 else OSError("the rig")
        self.scores[run.id] = luck
        return luck

    def run(self):
        with contextlib.suppress(KeyboardInterrupt):
            self.campaign.run({"target": self.target, "proxy": lambda scenario: scenario["x"]})

    def ask(self):
        self.campaign.ask(self.chance.choice([None, 1, 5]))

    def tell(self):
        run_id, edit = self.any_id(), self.chance.choice([None, None, {"x": self.chance.random()}])
        self.campaign.tell(run_id, 0.5, scenario=edit)
        self.scores.setdefault(run_id, 0.5)

    def amend(self):
        run_id, score = self.any_id(), self.chance.choice([None, 2.0])
        desk.amend(self.folder, run_id, score, "why")
        self.scores[run_id] = score

    def retry(self):
        desk.retry(self.folder, self.any_id())

    def skip(self):
        desk.skip(self.folder, [self.any_id()])

    def load(self):
        earlier = Earlier(({"x": self.chance.random(), "y": 0.5}, None), 0.25)
        import_results(self.folder, self.chance.choice(["target", "proxy"]), [earlier], "old.csv", None)

    def check(self):
        state, exported = self.folder.state, {row["id"]: row for row in rows(self.campaign)}
        assert set(self.calls.values()) <= {1}
        assert {run_id: exported[run_id]["score"] for run_id in self.scores} == self.scores
        assert not [run.error for run in state.runs.values() if "AssertionError" in run.error]
        own = [run.as_planned for run in state.runs.values() if run.original and run.origin != "imported"]
        assert len({(repr(run.scenario), run.row) for run in own}) == len(own)
        assert self.campaign.status()["proxy"]["used"] <= max(SETTINGS["proxy.runs"])


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["box", "grid", "pool"])
def test_no_target_run_is_lost_repeated_or_beyond_the_budget(project, kind, seed):
    pool(project, size=20)
    scenarios = (
        {"space": SPACES[kind]} if kind in SPACES else {"pool": {"file": "pool.csv", "features": ["x", "y"]}}
    )
    systems = {name: {"python": len, "runs": 8} for name in ("target", "proxy")}
    search = {"strategy": "random", "initial": 2}
    life = Life({"failure": {"above": 0.7}, "search": search, **scenarios, **systems}, random.Random(seed))
    deeds = [life.run, life.change, life.tell] * 2 + [life.ask, life.amend, life.retry, life.skip, life.load]
    for deed in [life.run, *life.chance.choices(deeds, k=40)]:
        try:
            deed()
        except weakspot.WeakspotError as error:
            assert isinstance(error, weakspot.InputError) or "in a row" in str(error)
        life.check()
    assert life.calls
