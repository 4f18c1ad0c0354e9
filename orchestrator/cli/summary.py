"""The closing words of `run`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from orchestrator.cli.status_text import describe_requirements, describe_status, next_steps
from orchestrator.compare.findings import ComparisonFinding
from orchestrator.envelope.findings import EnvelopeFinding
from orchestrator.formatting import counted, duration, fine_percent, number, quoted
from orchestrator.modes import text as mode_text
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.findings import FailureMode, Findings
from orchestrator.modes.proxy_calibration import CalibrationFinding
from orchestrator.rate import runs as rate_text
from orchestrator.store.code_names import is_blind
from orchestrator.store.evidence import proxy_values
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.text import describe_scenario, describe_values
from orchestrator.views.status import status

LISTED_FAILURES = 10
LISTED_MODES = 8


def summary(snapshot: Snapshot, found: CampaignFindings | None) -> list[str]:
    figures, state, requirements = status(snapshot), snapshot.state, snapshot.state.requirements
    cost = figures["cost"]
    parts = ", ".join(f"{key} {duration(cost[key])}" for key in ("target", "proxy", "training"))
    lines = [*describe_status(figures), f"  cost {duration(cost['total'])}: {parts}", *_errors(snapshot), ""]
    if snapshot.campaign.compare and not state.replay:
        closing = next_steps(snapshot, figures, with_answer=False)
        return [*lines, *(() if is_blind(state) else _comparison(ComparisonFinding(snapshot))), *closing]
    results = state.counted
    (severities,) = requirements.severities(requirements.values_of([run.outcome for run in results]))
    worst_first = [results[place] for place in np.argsort(-severities, kind="stable")]
    failures = list(filter(state.failed, worst_first))
    if figures["notice"]:
        lines.append(figures["notice"])
    if results:
        meaning = f" ({requirements})" if len(requirements) == 1 else ""
        lines.append(
            f"Found {counted(len(failures), 'failure')}{meaning} in {counted(len(results), 'target result')}."
        )
        lines += describe_requirements(snapshot, figures)
    if len(requirements) == 1 and (closest := next(iter(figures["requirements"].values()))["closest"]):
        lines.append(
            f"The closest was {closest['id']}, with {requirements.first.metric} {closest['value']:.4g}."
        )
    for name in snapshot.campaign.proxy_systems if failures else ():
        lines.append(_missed(snapshot, name, failures))
    lines += _first(failures, LISTED_FAILURES, partial(_failure, snapshot))
    for name, part in found.by_requirement.items() if found else ():
        if part.modes:
            subject = "They fall" if len(requirements) == 1 else f"The failures of {name} fall"
            lines += [f"{subject} into {counted(len(part.modes), 'mode')}:", *_modes(part)]
        elif part.failed.any():
            lines.append(("" if len(requirements) == 1 else f"{name}: ") + mode_text.left_unexplained(part))
    for calibration in found.calibrations.values() if found else ():
        lines += _calibration(calibration)
    if found and snapshot.campaign.search.audit_share:
        lines += _rates(found)
    if earlier := snapshot.campaign.search.earlier:
        folders = f"{quoted(earlier[-1])} {quoted(snapshot.path)}"
        lines.append(f"For what newly fails and what was fixed: weakspot report {folders}")
    if found and found.error_regions:
        lines.append("Runs end in errors where:")
        lines += [f"  {region.rule}: {mode_text.error_tally(region)}" for region in found.error_regions]
    if state.envelopes:
        envelope = EnvelopeFinding(snapshot)
        closing = [envelope.claim, envelope.caution, envelope.going_on]
        lines += [f"The envelope: {envelope.rule}", *(f"  {line}" for line in closing if line)]
    if found and snapshot.campaign.search.stops_at_level:
        lines.append(rate_text.level_sentence(found.rate, snapshot.campaign.search))
    said = state.envelopes or (found and snapshot.campaign.search.stops_at_level)
    return lines + next_steps(snapshot, figures, with_answer=not said)


def _comparison(found: ComparisonFinding) -> list[str]:
    rows = [["", found.measure, f"{found.search.sure} interval", "runs", ""]]
    for each in found.candidates:
        interval = "" if each.estimate is None else f"{found.spelled(each.low)} to {found.spelled(each.high)}"
        rows.append([each.name, found.spelled(each.estimate), interval, f"{each.runs:,}", found.fate(each)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    worse = [f"Where {each.rule}, {found.tally(each)}." for each in found.worse]
    return [found.headline, *table, *worse, *found.cautions]


def _missed(snapshot: Snapshot, proxy: str, failures: list[Run]) -> str:
    requirements, values = snapshot.state.requirements, proxy_values(snapshot, proxy, failures)
    unjudged = np.isnan(values).all(axis=1)
    missed = requirements.missed(requirements.values_of([run.outcome for run in failures]), values)[~unjudged]
    text = f"The {snapshot.campaign.key_of(proxy)} missed {missed.any(axis=1).sum()} of them"
    if len(requirements) > 1 and missed.any():
        counts = zip(requirements, missed.sum(axis=0).tolist(), strict=True)
        text += f" ({', '.join(f'{name}: {count}' for name, count in counts if count)})"
    return f"{text}. It has no result for {unjudged.sum()}." if unjudged.any() else f"{text}."


def _first(items: Sequence[Any], count: int, describe: Callable[[Any], str]) -> list[str]:
    lines = [f"  {describe(item)}" for item in items[:count]]
    return [*lines, f"  and {len(items) - count} more"] if len(items) > count else lines


def _failure(snapshot: Snapshot, run: Run) -> str:
    values = describe_values(snapshot.state.requirements, run.outcome, digits=4)
    return f"{run.id}  {values:<16} {describe_scenario(snapshot, run)}"


def _modes(found: Findings) -> list[str]:
    def describe(mode: FailureMode) -> str:
        kind, mildest = f"[{mode.kind}] " if mode.kind else "", found.snapshot.state.runs[mode.mildest]
        example = f"mildest: {mildest.id}  {describe_scenario(found.snapshot, mildest)}"
        return f"{kind}{mode.rule}: {mode_text.likelihood(mode)}\n      {example}"

    closing = mode_text.left_unexplained(found), mode_text.what_matters(found), mode_text.what_may_hide(found)
    return [*_first(found.modes, LISTED_MODES, describe), *(f"  {line}" for line in closing if line)]


def _calibration(found: CalibrationFinding) -> list[str]:
    key = found.snapshot.campaign.key_of(found.name)
    if why := mode_text.why_unfitted(found):
        return [f"The {key} is not calibrated. {why}"]
    lines = [
        f"{value.name} = {mode_text.estimate_of(value)} ({mode_text.interval_of(value)}); "
        f"nominal {number(value.nominal)}. {' '.join(mode_text.cautions(value))}".rstrip()
        for value in found.values
    ]
    lines += (
        mode_text.what_calibration_caught(found),
        mode_text.what_no_setting_explains(found),
        mode_text.STAND_IN,
    )
    sure = found.snapshot.campaign.search.sure
    heading = f"The {key}, calibrated to {counted(found.scenarios, 'scenario')}, with {sure} intervals:"
    return [heading, *(f"  {line}" for line in lines if line)]


def _rates(found: CampaignFindings) -> list[str]:
    if not found.rate.rate:
        return ["No failure rate can be given: no run drawn at random has a result."]
    lines = [rate_text.headline(found.rate, found.snapshot.domain, found.campaign.search)]
    for name, part in found.by_requirement.items():
        if len(found.by_requirement) > 1 and (own := part.rate.rate):
            about = f"{fine_percent(own.estimate)} ({rate_text.interval(own)})"
            lines.append(
                f"  {name}: {about if part.rate.has_estimate else f'at most {fine_percent(own.high)}'}"
            )
    closing = rate_text.what_is_proved(found.rate), rate_text.what_it_would_take(found.rate)
    return [*lines, *(f"  {line}" for line in closing if line)]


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
