"""The sentences about a comparison and about a replay, and a replay as JUnit XML."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

from orchestrator.builds.comparison import (
    NO_RESULT,
    BuildComparison,
    ChangedRegion,
    ChangedScenario,
    RequirementChanges,
)
from orchestrator.builds.replay import FAILING, ReplayVerdict
from orchestrator.files import replacing
from orchestrator.formatting import counted
from orchestrator.store.events import Purpose
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.text import describe_scenario

HEADLINES = {
    "regressed": "The new build fails where the old one passed",
    "undecided": "The runs leave open whether the new build regressed",
    "untested": "The builds can't be compared in full",
    "no regression found": "No regression was found",
}


def notices(comparison: BuildComparison) -> Iterator[str]:
    """What limits the comparison."""
    old, new = comparison.old, comparison.new
    if comparison.why_incomparable:
        yield f"The old campaign has other scenarios: {comparison.why_incomparable}."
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


def replay_summary(
    snapshot: Snapshot, verdicts: Sequence[ReplayVerdict], drift: Mapping[str, int], replay: Snapshot
) -> Iterator[str]:
    for verdict in verdicts:
        original = verdict.case.original
        yield f"{original.id}  {verdict.word:<14}  {verdict.detail}  ({describe_scenario(snapshot, original)})"
    failures = sum(verdict.case.failed for verdict in verdicts)
    passes = len(verdicts) - failures
    what = counted(failures, "failure") + (
        f" and {passes} pass{'es' if passes > 1 else ''}" if passes else ""
    )
    yield f"Replayed {what}: {_tally(verdict.word for verdict in verdicts)}."
    names = list(dict.fromkeys(name for verdict in verdicts for name in verdict.by_requirement))
    for name in names if len(names) > 1 else ():
        yield f"  {name}: {_tally(v.by_requirement[name].word for v in verdicts if v.by_requirement)}"
    runs = replay.state.runs.values()
    if repeats := sum(run.purpose == Purpose.REPEAT and run.spends for run in runs):
        yield f"Changed verdicts were checked for luck with {counted(repeats, 'more run')}."
    yield from (drift_notice(name, sign) for name, sign in drift.items())
    yield from _advice(verdicts, replay)
    if not passes and any(verdict.word == "fixed" for verdict in verdicts):
        yield "Only old failures were run, so this can't show what the new build broke elsewhere. See --passes."


def _tally(words: Iterable[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).items())


def _advice(verdicts: Sequence[ReplayVerdict], replay: Snapshot) -> Iterator[str]:
    doubts = {part.doubt for verdict in verdicts for part in verdict.by_requirement.values()}
    if "same build" in doubts:
        yield (
            "A pass on a build that failed there is no fix. If this is another build, give it a new target.version."
        )
    if due := sum(run.purpose == Purpose.REPEAT for run in replay.state.open):
        yield f"Ruling out luck takes {counted(due, 'more run')}. Once a scenario fails, skip its other runs."
    elif "luck" in doubts:
        yield "Results on one build add up, so `replay --again` may settle what could be luck."
    if "luck" in doubts:
        yield "It takes fewer runs once the old results are known to recur: replay them twice on the old version."


ELEMENTS = dict.fromkeys(FAILING, "failure") | {"error": "error", "skipped": "skipped"}
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_junit(path: Path, snapshot: Snapshot, verdicts: Sequence[ReplayVerdict]) -> None:
    words, name = [verdict.word for verdict in verdicts], snapshot.campaign.name
    counts = {
        "tests": len(words),
        "failures": sum(word in FAILING for word in words),
        "errors": words.count("error"),
        "skipped": words.count("skipped"),
    }
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root, "testsuite", {key: str(count) for key, count in counts.items()}, name=name
    )
    for verdict in verdicts:
        original, seconds = verdict.case.original, sum(run.outcome.seconds or 0 for run in verdict.runs)
        title = f"{original.id} ({describe_scenario(snapshot, original)})"
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=title, time=f"{seconds:.3f}")
        if verdict.word in ELEMENTS:
            element = ElementTree.SubElement(case, ELEMENTS[verdict.word], message=verdict.detail)
            element.text = f"{verdict.word}: {verdict.detail}\n{title}"  # GitLab shows the body alone
            if verdict.word in FAILING:
                element.set("type", verdict.word)
    ElementTree.indent(root)
    with replacing(path) as partial:
        text = NOT_IN_XML.sub("?", ElementTree.tostring(root, encoding="unicode"))
        partial.write_text(f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n', encoding="utf-8")
