"""The sentences about a comparison that the page and the JSON share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from orchestrator.findings.builds.comparison import (
    NO_RESULT,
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
    if any(old.state.requirements.get(name, own) != own for name, own in new.state.requirements.items()):
        yield "The campaigns define a failure differently. Both builds are judged by the new one's limits and formulas."
    for name in comparison.dropped:
        yield (
            f"The new campaign has dropped the requirement {name}. Both builds are judged by it all the same. "
            "If it is gone for good, compare later builds with the new folder."
        )
    for age, build in (("old", old), ("new", new)):
        if not build.state.target_finished:
            yield f"The {age} campaign is unfinished."
    if comparison.crashed:
        yield _crashes(comparison)
    for name, changes in comparison.by_requirement.items():
        for found in changes.too_few:
            age, count = "old" if found is changes.old else "new", len(found.runs)
            results = f"only {counted(count, 'result')}" if count else "no result"
            yield f"The {age} build has {results} for {name}, which is too few to compare."
        if changes.drift:
            yield drift_notice(name, changes.drift)
    if any(feature.kind == "embedding" for feature in new.domain.features):
        yield "With an embedding there are no regions, and only the scenarios that both ran are compared."


def drift_notice(name: str, sign: int) -> str:
    return (
        f"The scores for {name} drift: they get {'worse' if sign > 0 else 'better'} with time, on one build. "
        "A change that this could explain is not confirmed. Check the rig, or test the builds in turns."
    )


def _crashes(comparison: BuildComparison) -> str:
    crashed = comparison.crashed
    there = sum(bool(crash.old) for crash in crashed)
    counts = {
        "that the old build gave one for": there,
        "near those that the old build ran": len(crashed) - there,
    }
    where = " and ".join(f"{counted(count, 'scenario')} {words}" for words, count in counts.items() if count)
    lasting = comparison.crashes.paired or comparison.crashes.unpaired
    cure = " If the rig was at fault, `weakspot retry` those runs." if lasting else " Other tries gave one."
    return (
        f"The new build gave no result at {where}. The first error: {crashed[0].errors[0].rstrip('.')}.{cure}"
    )


def worse(changes: RequirementChanges) -> str:
    return _changes(changes.worse_regions, changes.newly_failing, len(changes.unexpected))


def better(changes: RequirementChanges) -> str:
    listed = _changes(changes.better_regions, changes.fixed)
    all_breaks = [fix.breaks for fix in changes.better_regions] + [fix.breaks for fix in changes.fixed]
    names = dict.fromkeys(name for breaks in all_breaks for name in breaks)
    return f"{listed}. In some of these, the new build {_faults(names)}" if names else listed


def instead(breaks: Mapping[str, int]) -> str:
    """What the new build does wrong where it mends a requirement."""
    faults = (f"{_faults([name])} in {counted(count, 'run')}" for name, count in breaks.items())
    return f"Here the new build {', and '.join(faults)}."


def _faults(names: Iterable[str]) -> str:
    return " or ".join("gives no result" if name == NO_RESULT else f"breaks {name}" for name in names)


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
