"""What a campaign and its replays have on record about the build that is replayed, and about those before it."""

from orchestrator.campaign.build import build_of
from orchestrator.campaign.model import TARGET
from orchestrator.findings.builds.pairs import Pairs
from orchestrator.findings.scores import Scores
from orchestrator.ledger.run import Run
from orchestrator.snapshot.other_build import misfit, replays_of, translated
from orchestrator.snapshot.snapshot import Snapshot


def _is_same_build(other: Snapshot, replay: Snapshot) -> bool:
    """A name decides. Replays with no `version` are of one build, unless the target's settings or files differ."""
    theirs, ours = other.campaign.target, replay.campaign.target
    if theirs.version or ours.version:
        return theirs.version == ours.version
    build = other.state.builds.get((TARGET, "")) or build_of(theirs, other.source)
    same_columns = (theirs.column, theirs.columns) == (ours.column, ours.columns)
    return same_columns and not build.differences(build_of(ours, replay.source))


class History:
    """The results from before `replay`, in its terms."""

    def __init__(self, original: Snapshot, replay: Snapshot) -> None:
        assert replay.path
        self._exact = original.campaign.target.kind.precomputed and replay.campaign.target.kind.precomputed
        self.old: list[Run] = []
        """Of other builds: the campaign's, and those of replays on a named version that the campaign ran."""
        self.same: list[Run] = []
        """Of this build. The campaign's own count only under a version's name."""
        version, loaded = replay.campaign.target.version, replay.settings.loaded

        def results(folder: Snapshot) -> list[Run]:
            done = [run for run in folder.state.runs.values() if run.state == "done"]
            return translated(folder, done, loaded, replay.state.requirements)

        for run in results(original):
            (self.same if run.version == version != "" else self.old).append(run)
        old_versions = {run.version for run in self.old} - {""}
        for number, other in replays_of(original).items():
            if str(number) != replay.path.name and not misfit(other, loaded):
                if _is_same_build(other, replay):
                    self.same += results(other)
                elif other.campaign.target.version in old_versions:
                    self.old += results(other)

    def pairs(self, replay: Snapshot) -> dict[str, Pairs]:
        """By requirement: the old builds against this one, with all that `replay` has run so far."""
        new = self.same + [run for run in replay.state.runs.values() if run.state == "done"]
        return {
            name: Pairs(Scores(replay.domain, r, self.old), Scores(replay.domain, r, new), exact=self._exact)
            for name, r in replay.state.requirements.items()
        }
