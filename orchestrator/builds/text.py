"""The sentences about a comparison and about a replay, and a replay as JUnit XML."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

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
from orchestrator.modes.findings import Findings
from orchestrator.modes.modes import shared_traits
from orchestrator.modes.text import in_words, where
from orchestrator.store.events import Purpose
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.text import describe_scenario

HEADLINES = {
    "regressed": "{new} fails where {old} passed",
    "undecided": "the runs leave open whether {new} fails where {old} passed",
    "untested": "{new} can't be compared in full with {old}",
    "no regression found": "no regression was found from {old} to {new}",
}
LISTED_REGIONS = 2


def build_names(comparison: BuildComparison) -> tuple[str, str]:
    """What the sentences call the old build and the new one."""
    old, new = (build.campaign.target.version for build in (comparison.old, comparison.new))
    return (
        (f"version {old}", f"version {new}")
        if old and new and old != new
        else ("the old build", "the new build")
    )


def headline(comparison: BuildComparison) -> str:
    old, new = build_names(comparison)
    text = HEADLINES[comparison.verdict].format(old=old, new=new)
    return text[0].upper() + text[1:]


def notices(comparison: BuildComparison) -> Iterator[str]:
    """What limits the comparison."""
    old, new = comparison.old, comparison.new
    if comparison.why_incomparable:
        yield f"The old campaign has other scenarios: {comparison.why_incomparable}."
        return
    if comparison.same_version:
        yield f"Both are version {new.campaign.target.version!r}, so nothing counts as fixed."
    if any(
        str(old.state.requirements.get(name, own)) != str(own) for name, own in new.state.requirements.items()
    ):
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
    for name, part in comparison.by_requirement.items():
        for found in part.too_few:
            age, count = "old" if found is part.old else "new", len(found.runs)
            results = f"only {counted(count, 'result')}" if count else "no result"
            yield f"The {age} build has {results} for {name}, which is too few to compare."
        if part.drift:
            yield drift_notice(name, part.drift)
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


@dataclass(frozen=True)
class Change:
    requirement: str
    worse: bool
    confirmed: bool
    lead: str  # follows the requirement's name
    evidence: str

    def __str__(self) -> str:
        return f"{self.requirement} {self.lead}: {self.evidence}{'' if self.confirmed else ' This is unconfirmed.'}"


def changes(comparison: BuildComparison) -> list[Change]:
    """A sentence for each, the confirmed regressions first."""
    old = build_names(comparison)[0]
    found = [
        each
        for part in comparison.by_requirement.values()
        for each in (*_worse(part, old), *_better(part, old))
    ]
    return sorted(found, key=lambda change: (not change.worse, not change.confirmed))


def _tally_in(region: ChangedRegion, old: str) -> str:
    now = f"{region.new.failures:,} of {counted(region.new.runs, 'run')} there failed"
    if not region.old.runs:
        return f"{now}; {old} was never run there."
    return f"{now}, against {region.old.failures:,} of {region.old.runs:,} on {old}."


def _shared(found: Findings, runs: Sequence[Run], named: Sequence[str] = ()) -> str:
    """The choice that all these failures have, unless a rule has named it."""
    ids = {run.id for run in runs}
    places = np.flatnonzero([run.id in ids for run in found.runs])
    columns = {column.name: column for column in found.scenarios.descriptive if column.name not in named}
    for trait in shared_traits(list(columns.values()), places):
        if trait.condition.holds(columns[trait.condition.name].values[places]).all():
            return in_words(trait.condition, found.campaign, {})
    return ""


def _worse(part: RequirementChanges, old: str) -> Iterator[Change]:
    regions = [region for region in part.worse_regions if region.confirmed] or part.worse_regions
    for region in regions[:LISTED_REGIONS]:
        evidence = _tally_in(region, old)
        if shared := _shared(part.new, region.runs, region.rule.names):
            evidence += f" In each of those failures, {shared}."
        lead = f"now fails {where(region.rule, part.new, region.runs[-1].id)}"
        yield Change(part.name, True, region.confirmed, lead, evidence)
    sure = sum(each.confirmed for each in part.newly_failing)
    if any(region.confirmed for region in regions) or (regions and not sure):
        return
    runs = [each.new[0] for each in part.newly_failing] or part.unexpected
    if runs:
        lead = "now fails" + (f" where {shared}" if (shared := _shared(part.new, runs)) else "")
        before = "passed" if part.newly_failing else "would most likely have passed"
        yield Change(
            part.name,
            True,
            sure > 0,
            lead,
            f"it broke in {counted(len(runs), 'scenario')} that {old} {before}.",
        )


def _better(part: RequirementChanges, old: str) -> Iterator[Change]:
    fixes: Sequence[ChangedScenario | ChangedRegion] = part.fixed or part.better_regions[:1]
    if not fixes:
        return
    if part.fixed:
        what = "partly fixed" if part.new.failed.any() else "fixed"
        evidence = _tally_of_fixed(part, old)
    else:
        region = part.better_regions[0]
        what = f"fixed {where(region.rule, part.old, region.runs[-1].id)}"
        evidence = _tally_in(region, old)
    if others := dict.fromkeys(name for fix in fixes for name in fix.breaks):
        some = f"in {sum(bool(fix.breaks) for fix in fixes)} of those scenarios" if part.fixed else "there"
        evidence += f" But {some} it {_faults(others)}."
    confirmed = any(fix.confirmed for fix in part.fixed) or any(r.confirmed for r in part.better_regions)
    yield Change(part.name, False, confirmed, f"{'is' if confirmed else 'may be'} {what}", evidence)


def _tally_of_fixed(part: RequirementChanges, old: str) -> str:
    rerun = counted(len(part.fixed) + part.still_failing, "scenario")
    tally = f"it now holds in {len(part.fixed):,} of the {rerun} that {old} failed and that were run again"
    if part.new.failed.any():
        return f"{tally}."
    replays = ", replays included" if any(run.in_replay for run in part.new.runs) else ""
    return f"{tally}, and in all {len(part.new.runs):,} new runs{replays}."


def instead(breaks: Mapping[str, int]) -> str:
    """What the new build does wrong where it mends a requirement."""
    faults = (f"{_faults([name])} in {counted(count, 'run')}" for name, count in breaks.items())
    return f"Here the new build {', and '.join(faults)}."


def _faults(broken: Iterable[str]) -> str:
    return " or ".join("gives no result" if name == NO_RESULT else f"breaks {name}" for name in broken)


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
