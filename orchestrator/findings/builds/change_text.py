"""The sentences about a comparison that the page and the JSON share."""

from collections.abc import Iterator, Sequence

from orchestrator.findings.builds.comparison import (
    BuildComparison,
    ChangedRegion,
    ChangedScenario,
    RequirementChanges,
)
from orchestrator.formatting import counted

HEADLINES = {
    "regressed": "The new build fails where the old one passed",
    "undecided": "The runs leave open whether the new build regressed",
    "untested": "The builds can't be compared in full",
    "no regression found": "No regression was found",
}


def notices(comparison: BuildComparison) -> Iterator[str]:
    """What limits the comparison."""
    old, new = comparison.old, comparison.new
    if comparison.misfit:
        yield f"The old campaign has other scenarios: {comparison.misfit}."
        return
    if comparison.same_version:
        yield f"Both are version {new.campaign.target.version!r}, so nothing counts as fixed."
    if dict(old.state.requirements) != dict(new.state.requirements):
        yield "The campaigns define a failure differently. Both builds are judged by the new one's requirements."
    for age, build in (("old", old), ("new", new)):
        if not build.state.target_finished:
            yield f"The {age} campaign is unfinished."
    for name, changes in comparison.by_requirement.items():
        for age, found in (("old", changes.old), ("new", changes.new)):
            if not found.runs:
                yield f"The {age} build has no result for {name}."
    if any(feature.kind == "embedding" for feature in new.domain.features):
        yield "With an embedding there are no regions, and only the scenarios that both ran are compared."


def worse(changes: RequirementChanges) -> str:
    return _changes(changes.worse_regions, changes.newly_failing, len(changes.unexpected))


def better(changes: RequirementChanges) -> str:
    return _changes(changes.better_regions, changes.fixed)


def _changes(
    regions: Sequence[ChangedRegion], scenarios: Sequence[ChangedScenario], unexpected: int = 0
) -> str:
    def listed(confirmed: bool) -> str:
        counts = {
            "region": sum(region.confirmed == confirmed for region in regions),
            "scenario": sum(scenario.confirmed == confirmed for scenario in scenarios),
            "unexpected failure": 0 if confirmed else unexpected,
        }
        return " and ".join(counted(count, noun) for noun, count in counts.items() if count)

    sure, unsure = listed(True), listed(False)
    return "; ".join(filter(None, (sure, unsure and f"unconfirmed: {unsure}"))) or "none found"
