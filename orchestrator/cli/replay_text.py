"""The closing words of `replay`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from orchestrator.cli.status_text import describe_scenario
from orchestrator.findings.replays.recurrence import Flakiness
from orchestrator.findings.replays.verdicts import ReplayVerdict
from orchestrator.formatting import counted
from orchestrator.snapshot.snapshot import Snapshot


def replay_summary(
    snapshot: Snapshot, verdicts: Sequence[ReplayVerdict], flaky: Mapping[str, Flakiness], version: str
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
    yield from _advice(verdicts, flaky, version)
    if not passes and any(verdict.word == "fixed" for verdict in verdicts):
        yield "Only old failures were run, so this can't show what the new build broke elsewhere. See --passes."


def _tally(words: Iterable[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).items())


def _advice(verdicts: Sequence[ReplayVerdict], flaky: Mapping[str, Flakiness], version: str) -> Iterator[str]:
    parts = [part for v in verdicts for part in v.by_requirement.values() if part.word == "not reproduced"]
    for name, found in flaky.items():
        yield f"The failures of {name} don't always recur: {found.evidence}."
    if any(not part.passes_lacking for part in parts):
        yield (
            f"A pass on version {version!r}, which also failed there, is no fix. "
            "If this is another build, give it another target.version."
        )
    if lacking := max((part.passes_lacking for part in parts), default=0):
        if version:
            yield f"Passes on one version add up. For the rest: replay --again --set target.replicates={lacking}"
        else:
            total = lacking + max(len(verdict.runs) for verdict in verdicts)
            yield f"To rule out luck: replay --again --set target.replicates={total}"
