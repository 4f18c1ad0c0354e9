"""What a campaign and its replays have on record about one build, and about repeating a run."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from orchestrator.campaign.changes import BUILD_KEYS
from orchestrator.campaign.model import Campaign
from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.findings.replays.cases import by_scenario
from orchestrator.findings.replays.recurrence import Flakiness, Repeats, flakiness
from orchestrator.ledger.run import Run
from orchestrator.snapshot.other_build import replays_of
from orchestrator.snapshot.snapshot import Snapshot


class History:
    """`build` is the campaign of the replay that is being planned or judged, and `number` that replay's."""

    def __init__(self, found: CampaignFindings, build: Campaign, number: int) -> None:
        self._found, self._build, self._number = found, build, number
        self._replays = replays_of(found.snapshot)

    @cached_property
    def on_this_build(self) -> dict[str, list[Run]]:
        """The results of other replays, by the run that they replayed. A build with no version has none."""
        target, results = self._build.target, dict[str, list[Run]]()
        keys = ("version", "column", "columns", *BUILD_KEYS)
        for number, replay in self._replays.items():
            same = all(getattr(replay.campaign.target, key) == getattr(target, key) for key in keys)
            if same and target.version and number != self._number:
                for parent, runs in _by_parent(replay).items():
                    results.setdefault(parent, []).extend(runs)
        return results

    @cached_property
    def flaky(self) -> dict[str, Flakiness]:
        """By the name of each requirement whose failures don't always recur."""
        if self._found.campaign.target.kind.precomputed:
            return {}
        found = {
            name: flakiness(list(self._repeats(name)), self._found.by_requirement.get(name))
            for name in self._build.all_requirements
        }
        return {name: flaky for name, flaky in found.items() if flaky}

    def _repeats(self, name: str) -> Iterator[Repeats]:
        original = self._found.snapshot
        requirement = original.state.requirements.get(name) or self._build.all_requirements[name]

        def counted(runs: Sequence[Run]) -> Repeats:
            verdicts = [requirement.broken_by(run.outcome) for run in runs]
            return Repeats(verdicts.count(True), len(verdicts) - verdicts.count(None))

        for runs in by_scenario(original, original.state.runs.values()):
            for version in {run.version for run in runs}:
                yield counted([run for run in runs if run.version == version])
        for replay in self._replays.values():
            again = []
            for parent, runs in _by_parent(replay).items():
                first = original.state.runs.get(parent)
                if first and first.version == runs[0].version != "" and counted([first]).failures:
                    again.append(counted([first, *runs]))
                else:
                    yield counted(runs)
            # If no failure at all came back, it was more likely a new build under the old name.
            if any(each.failures > 1 for each in again):
                yield from again


def _by_parent(replay: Snapshot) -> dict[str, list[Run]]:
    results: dict[str, list[Run]] = {}
    for run in replay.state.runs.values():
        if run.state == "done" and run.parent and not run.planned:
            results.setdefault(run.parent, []).append(run)
    return results
