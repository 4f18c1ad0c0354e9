"""The closing words of `replay`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from orchestrator.cli.status_text import describe_scenario
from orchestrator.findings.builds.change_text import drift_notice
from orchestrator.findings.replays.verdicts import ReplayVerdict
from orchestrator.formatting import counted
from orchestrator.ledger.purpose import Purpose
from orchestrator.snapshot.snapshot import Snapshot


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
