"""Whatever people, drivers and backups do to a campaign, in whatever order.

The target is a real child process that leaves real receipts. Its score spells its scenario, and it keeps a log
of its own, so a result that is lost, repeated or put on another scenario shows.
"""

import contextlib
import io
import itertools
import json
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import weakspot
from orchestrator.driver.lanes.lane import carry_out
from orchestrator.driver.loop import Loop
from orchestrator.driver.scheduler import ShrinkScheduler
from orchestrator.driver.workers.cluster import LocalCluster, hosted_spec
from orchestrator.operations import amending, shrinking, steering
from orchestrator.operations.importing import ImportedResult, import_results
from orchestrator.store.configure import leased
from orchestrator.store.folder import Folder, read_folder
from orchestrator.store.ledger import storage_at
from orchestrator.store.records import seal
from orchestrator.store.recovery import recover
from tests.support.campaigns import scored

RIG = """
import json

def score(scenario):
    return round(scenario["x"] * 100) + scenario["y"] / 10

def rig(scenario, seed):
    with open("truth.log", "a") as log:
        print(json.dumps([scenario["x"], scenario["y"], seed]), file=log)
    if seed % 5 == 0:
        raise OSError("the rig")
    return score(scenario)
"""
SCENARIOS = {
    "box": {"space": {"x": {"low": 0.0, "high": 1.0, "step": 0.01}, "y": {"low": 0.0, "high": 1.0}}},
    "grid": {"space": {"x": {"low": 0.0, "high": 1.0, "step": 0.25}, "y": {"choices": [0.0, 0.5, 1.0]}}},
    "pool": {"pool": {"file": "pool.csv", "features": ["x", "y"]}},
}
CHANGES = [
    *(("target.runs", runs) for runs in (3, 9, 14, 30)),
    *(("proxy.runs", runs) for runs in (1, 25)),
    *(("constraints", texts) for texts in ([], ["x < 0.6"], ["x > 0.2"])),
    ("target.version", "2"),
    ("target.replicates", 2),
    ("proxy.version", "2"),
    ("search.batch", 1),
    ("search.audit", 0.5),
    ("search.strategy", "proxy-top"),
]
exec(RIG, rig_module := {})
score = rig_module["score"]
some_run = st.integers(0, 40)


class Killed(BaseException):
    pass


class MortalLoop(Loop):
    """Serves the target in this thread, and dies at a chosen moment of a chosen run, writing nothing more."""

    def __init__(self, folder, lease, death, scheduler=None):
        super().__init__(folder, lease, callables={"proxy": score}, scheduler=scheduler)
        spec = hosted_spec(folder.loaded, "target", folder.storage, lease.token, folder.state.uid)
        self.runner, (self.runs_left, self.moment) = LocalCluster().spawn(spec, folder.campaign.target), death
        self.cut_off = []
        self.runner.start()

    def _run_inline(self):
        (lane,) = self.hosted
        if not (work := lane.claim(shared=True)):
            return super()._run_inline()
        if self.runs_left:
            self.runs_left -= 1
            return bool(carry_out(lane, work, self.runner))
        (job,) = work.jobs
        result = job["receipt"]["result"]
        if self.moment != "before":
            self.runner.run(work.jobs, 0)
        if self.moment == "during":
            self.folder.storage.files.delete(result)
            self.cut_off.append((job["scenario"]["x"], job["scenario"]["y"], job["seed"]))
        lane.held.clear()
        self.sign_off = lambda: None
        raise Killed


class CampaignLife(RuleBasedStateMachine):
    def __init__(self, place=Path("c")):
        super().__init__()
        self.place = place
        self.stack = contextlib.ExitStack()
        self.stack.enter_context(contextlib.chdir(self.stack.enter_context(tempfile.TemporaryDirectory())))
        self.stack.enter_context(warnings.catch_warnings(action="ignore"))
        Path("rig.py").write_text(RIG)
        Path("truth.log").touch()
        Path("pool.csv").write_text("x,y\n" + "".join(f"{n / 20},{n % 3 / 2}\n" for n in range(20)))
        self.overrides, self.backups, self.cut_off = {}, [], Counter()
        self.by_hand = {}  # the scores that a person gave, by run

    def teardown(self):
        self.stack.close()

    @property
    def folder(self):
        return Folder.open(self.place)

    def truth(self):
        return [tuple(json.loads(line)) for line in Path("truth.log").read_text().splitlines()]

    def pick(self, index, *states):
        runs = [run for run in read_folder(self.place).state.runs.values() if run.state in states]
        return runs[index % len(runs)] if runs else None

    def configure(self):
        return weakspot.create(self.definition, self.place, overrides=self.overrides)

    @initialize(kind=st.sampled_from(list(SCENARIOS)))
    def start(self, kind):
        systems = {"target": {"python": "rig.py:rig", "runs": 20}, "proxy": {"python": len, "runs": 9}}
        search = {"strategy": "random", "initial": 2, "batch": 3}
        self.definition = {"failure": {"above": 70}, "search": search, **SCENARIOS[kind], **systems}
        self.configure()
        self.back_up()
        self.kill(2, "after")

    @rule()
    def run(self):
        self.kill(100, "never")

    @rule(runs=st.integers(0, 3), moment=st.sampled_from(["before", "during", "after"]))
    def kill(self, runs, moment):
        before, made = self.configure().status(), len(self.truth())
        shrinks = read_folder(self.place).state.shrinks.values()
        shrink_runs_left = sum(max(0, shrink.plan.runs - shrink.used) for shrink in shrinks)
        with leased(storage_at(self.place)) as lease:
            loop = MortalLoop(self.folder, lease, (runs, moment))
            with contextlib.closing(loop.runner), contextlib.suppress(Killed):
                loop.run()
        assert "internal" not in loop.stop_reason
        self.cut_off.update(loop.cut_off)
        new, campaign = self.truth()[made:], self.folder.campaign
        left = max(0, campaign.target.runs - before["target"]["used"])
        assert len(new) <= left + shrink_runs_left
        assert self.folder.proxy_totals("proxy").used <= max(campaign.proxy.runs, before["proxy"]["used"])
        assert all(eval(text, {"x": x}) for text in campaign.constraints for x, _, _ in new)

    @rule(
        index=some_run,
        allowed=st.sampled_from([0, 2, 4]),
        runs=st.integers(0, 4),
        moment=st.sampled_from(["before", "during", "after"]),
    )
    def shrink(self, index, allowed, runs, moment):
        self.configure()
        with leased(storage_at(self.place)) as lease:
            recover(folder := self.folder, driving=True)
            if not (failures := folder.state.failures):
                return
            shrinking.begin(folder, failures[index % len(failures)].id, allowed)
            made, used, shrunk = len(self.truth()), folder.state.used, folder.state.shrink.used
            loop = MortalLoop(folder, lease, (runs, moment), ShrinkScheduler(folder))
            with contextlib.closing(loop.runner), contextlib.suppress(Killed):
                loop.run()
        assert "internal" not in loop.stop_reason
        self.cut_off.update(loop.cut_off)
        new = self.truth()[made:]
        assert len(new) <= max(0, allowed - shrunk) and folder.state.used == used
        assert all(eval(text, {"x": x}) for text in folder.campaign.constraints for x, _, _ in new)

    @rule(change=st.sampled_from(CHANGES))
    def change(self, change):
        self.overrides[change[0]] = change[1]
        self.configure()

    @rule(count=st.sampled_from([None, 1, 5]))
    def ask(self, count):
        weakspot.open(self.place).ask(count)

    @rule(index=some_run, x=st.sampled_from([None, 0.1, 0.95]), error=st.booleans())
    def tell(self, index, x, error):
        if run := self.pick(index, "pending", "unknown"):
            scenario = self.folder.domain.values(run.stored) | ({"x": x} if x else {})
            outcome = {"error": "a flat tyre"} if error else {"score": score(scenario)}
            weakspot.open(self.place).tell(run.id, scenario=scenario, **outcome)
            self.by_hand[run.id] = outcome.get("score")

    @rule(index=some_run, new=st.sampled_from([None, -1.0]))
    def amend(self, index, new):
        if run := self.pick(index, "done", "error"):
            amending.amend(self.folder, run.id, new and amending.Correction({"score": new}), "why")
            self.by_hand[run.id] = new

    @rule(index=some_run)
    def retry(self, index):
        if run := self.pick(index, "unknown", "error", "void"):
            with contextlib.suppress(weakspot.InputError):
                steering.retry(self.folder, run.id)

    @rule(index=some_run, constraint=st.sampled_from(["x < 0.6", "x > 0.2"]))
    def retry_an_edited_run_under_a_new_constraint(self, index, constraint):
        self.tell(index, 0.95 if "<" in constraint else 0.1, error=True)
        self.change(("constraints", [constraint]))
        self.retry(-1)
        self.kill(3, "after")

    @rule(index=some_run)
    def skip(self, index):
        if run := self.pick(index, "pending"):
            with contextlib.suppress(weakspot.InputError):  # the view shows a dead driver's run as pending
                steering.skip(self.folder, [run.id])

    @rule(system=st.sampled_from(["target", "proxy"]), x=st.sampled_from([0.333, 0.777]))
    def load(self, system, x):
        scenario = {"x": x, "y": 0.5}
        earlier = ImportedResult(
            (scenario, None), scored("score", score(scenario)), self.folder.campaign.systems[system].version
        )
        import_results(self.folder, system, [earlier], "old.csv")

    @rule()
    def back_up(self):
        records = storage_at(self.place).journal("ledger.jsonl").read_new()
        self.backups.append((b"".join(seal(record) + b"\n" for record in records), dict(self.by_hand)))

    @precondition(lambda self: self.backups)
    @rule(index=st.integers(0, 3))
    def restore(self, index):
        """What a person entered since the backup has no receipt, and goes with the ledger."""
        backup, by_hand = self.backups[index % len(self.backups)]
        files = storage_at(self.place).files
        for name in files.sizes("ledger.jsonl.d"):
            files.delete(f"ledger.jsonl.d/{name}")
        files.write("ledger.jsonl", io.BytesIO(backup))
        self.by_hand = dict(by_hand)

    @invariant()
    def every_score_belongs_to_its_scenario(self):
        snapshot = read_folder(self.place)
        for run in snapshot.state.runs.values():
            if run.id in self.by_hand:
                assert snapshot.state.score(run) == self.by_hand[run.id]
            elif run.state == "done":
                assert snapshot.state.score(run) == score(snapshot.scenario(run))

    @invariant()
    def every_run_of_the_rig_is_on_record_once(self):
        snapshot, made = read_folder(self.place), Counter(self.truth())
        recorded, retries, unanswered = Counter(), Counter(), Counter()
        for run in snapshot.state.runs.values():
            scenario = snapshot.scenario(run.as_planned)
            key = (scenario["x"], scenario["y"], run.seed)
            recorded[key] += run.attempts > 0 and run.state not in ("pending", "skipped")
            retries[key] += run.retry_of is not None or run.reason.startswith("a retry")
            unanswered[key] += run.state == "unknown"
        assert made <= recorded
        assert unanswered <= self.cut_off
        assert all(count <= 1 + retries[key] for key, count in made.items())


TestPromises = pytest.mark.slow(CampaignLife.TestCase)
TestPromises.settings = settings(
    max_examples=30, stateful_step_count=20, suppress_health_check=list(HealthCheck)
)


@pytest.mark.slow
def test_they_hold_in_a_bucket_that_loses_replies(bucket):
    bucket.lose_replies(0.05)
    places = (bucket.address / str(number) for number in itertools.count())
    run_state_machine_as_test(
        lambda: CampaignLife(next(places)), settings=settings(TestPromises.settings, max_examples=6)
    )
    assert bucket.lost > 20
