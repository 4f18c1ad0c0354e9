"""The closing words of `run`: the report's first screen, in about ten lines."""

from collections.abc import Iterator

from orchestrator.cli.status_text import describe_requirements, describe_status, next_steps
from orchestrator.compare.findings import ComparisonFinding
from orchestrator.formatting import counted, duration
from orchestrator.modes import text as mode_text
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.rate.runs import level_sentence
from orchestrator.store.code_names import is_blind
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.answers import Answer, Answers, about_rate
from orchestrator.views.status import status

TWO_LINES_EACH = 3  # requirements; any more get one line each


def summary(snapshot: Snapshot, found: CampaignFindings | None) -> list[str]:
    """Without findings, as after Ctrl-C or with --no-report, it only counts."""
    if found is None or is_blind(snapshot.state):
        figures = status(snapshot)
        lines = [*describe_status(figures), *describe_requirements(snapshot, figures), figures["notice"]]
        return list(filter(None, [*lines, *_errors(snapshot), *next_steps(snapshot, figures)]))
    answers = Answers(found)
    figures, decision = answers.status, list(_decision(answers))
    lines = [
        f"{figures['name']}: {figures['state']} after {answers.effort} ({duration(figures['cost']['total'])} of work)."
    ]
    lines += decision
    parts = answers.by_requirement
    for name, answer in () if answers.comparison else parts.items():
        lines += _in_full(answer) if len(parts) == 1 else _in_brief(name, answer, len(parts))
    lines += [*map(str, answers.calibrations.values()), *_errors(snapshot)]
    lines += [f"Runs end in errors where {r.rule}: {mode_text.error_tally(r)}." for r in found.error_regions]
    lines += next_steps(snapshot, figures, with_answer=not decision)
    failing_first = sorted(parts.values(), key=lambda answer: answer.verdict != "fails")
    if figures["state"] == "finished" and (step := answers.step or failing_first[0].step):
        lines.append(f"Next: {step.why}: {step.command}")
    return lines


def _in_full(answer: Answer) -> Iterator[str]:
    yield answer.meaning
    yield from (f"  {mode}" for mode in answer.main_modes(1))
    more = len(answer.modes) - len(answer.main_modes(1))
    if said := (f"The report has {more} more." * bool(more) + f" {answer.failures}").strip():
        yield f"  {said}"
    yield f"How often: {answer.rate}"
    yield from map(str, answer.simulators)


def _in_brief(name: str, answer: Answer, requirements: int) -> Iterator[str]:
    said = (
        [*map(str, answer.main_modes(requirements)), answer.failures.lead]
        if answer.modes
        else [str(answer.failures)]
    )
    leads = [statement.lead for statement in (answer.rate, *answer.simulators) if statement]
    if requirements > TWO_LINES_EACH:
        yield f"{name}: {said[0]} {leads[0]}"
    else:
        yield from (f"{name}: {' '.join(said).rstrip()}", f"  {' '.join(leads)}")


def _decision(answers: Answers) -> Iterator[str]:
    found = answers.found
    if answers.comparison:
        yield from _comparison(answers.comparison)
    elif envelope := answers.envelope:
        yield f"The envelope: {envelope.rule}"
        yield "  " + " ".join(filter(None, (envelope.claim, envelope.caution, envelope.going_on)))
    elif found.campaign.search.stops_at_level:
        yield level_sentence(found.rate, found.campaign.search)
    if found.campaign.search.audit_share and len(answers.by_requirement) > 1:
        yield f"Any requirement: {about_rate(found)}"


def _comparison(found: ComparisonFinding) -> list[str]:
    rows = [["", found.measure, f"{found.search.sure} interval", "runs", ""]]
    for each in found.candidates:
        interval = "" if each.estimate is None else f"{found.spelled(each.low)} to {found.spelled(each.high)}"
        rows.append([each.name, found.spelled(each.estimate), interval, f"{each.runs:,}", found.fate(each)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    worse = [f"Where {each.rule}, {found.tally(each)}." for each in found.worse]
    return [found.headline, *table, *worse, *found.cautions]


def _errors(snapshot: Snapshot) -> list[str]:
    """Errors are neither passes nor failures, so each system's latest is shown."""
    results = [snapshot.state.runs[run_id] for run_id in snapshot.state.results]
    texts = [run.outcome.error for run in results if run.state == "error"]
    lines = [f"  {counted(len(texts), 'error')} of the target, the last: {texts[-1]}"] if texts else []
    for name in snapshot.campaign.proxy_systems:
        if count := snapshot.proxy_totals(name).error:
            parts = snapshot.proxy_reruns(name), snapshot.proxy_runs(name)
            texts = [text for runs in parts for text in runs.error[~runs.done].tolist()]
            which = "the last" if len(texts) == count else "such as"  # a long fill is read as a digest
            lines += [f"  {counted(count, 'error')} of the {name}, {which}: {text}" for text in texts[-1:]]
    return lines
