"""The sentences about modes and calibration that the summary and the report share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.formatting import counted, fine_percent, listed, number, percent
from orchestrator.model.calibration import LEAST_SCENARIOS
from orchestrator.modes.campaign_findings import ErrorRegion
from orchestrator.modes.factors import MATTERS
from orchestrator.modes.findings import FailureMode, Findings, Surprise
from orchestrator.modes.modes import Mode, Trait
from orchestrator.modes.proxy_calibration import CalibrationFinding, Value
from orchestrator.modes.rules import Among, Between, Condition, Outside, Rule, Slanted, literal

LISTED_FACTORS = 6
SYSTEMS = {"target": "real system", "proxy": "simulator"}


def in_words(condition: Condition, campaign: Campaign, example: Mapping[str, Any]) -> str:
    """Such as `gap is at most 25 m`. A limit on a sum is given as directions, with the values of `example`."""

    def amount(value: float) -> str:
        return f"{literal(value)} {campaign.unit(condition.names[0])}".rstrip()

    match condition:
        case Among(name, choices):
            return f"{name} is {listed([amount(c) if isinstance(c, float) else number(c) for c in choices], 'or')}"
        case Outside(name, start, end):
            return f"{name} is at least {amount(start)} or at most {amount(end)}"
        case Between(name, low, high) if low == high:
            return f"{name} is {amount(low)}"
        case Between(name, low, high) if math.isinf(low) or math.isinf(high):
            return f"{name} is {f'at most {amount(high)}' if math.isinf(low) else f'at least {amount(low)}'}"
        case Between(name, low, high):
            return f"{name} is from {literal(low)} to {amount(high)}"
    such_as = listed([f"{number(example[n], 3)} {campaign.unit(n)}".rstrip() for n in condition.names])
    if math.isfinite(condition.low) and math.isfinite(condition.high):
        return f"{listed(condition.names)} are in a certain balance (such as {such_as})"
    sign = 1 if math.isfinite(condition.low) else -1
    sides = zip(condition.names, condition.weights, strict=True)
    words = [f"{'high' if sign * weight > 0 else 'low'} {name}" for name, weight in sides]
    return f"{listed(words)} combine (such as {such_as})"


def units_of(names: Iterable[str], campaign: Campaign) -> str:
    return ", ".join(f"{name} in {campaign.unit(name)}" for name in names if campaign.unit(name))


def _main_terms(limit: Slanted, found: Findings) -> Slanted:
    """The limit without its minor terms, whose signs may be chance. It serves the wording, and is no valid rule."""
    terms = dict(zip(limit.names, limit.weights, strict=True))
    effect = {name: abs(terms[name]) * np.nanstd(found.scenarios.column(name).everywhere) for name in terms}
    least = min(max(effect.values()) / 3, sorted(effect.values())[-2])
    names = tuple(name for name in terms if effect[name] >= least)
    return replace(limit, names=names, weights=tuple(terms[name] for name in names))


def where(rule: Rule, found: Findings, run_id: str) -> str:
    """The rule in words, with choices first. `run_id` names a run that meets it, whose values are the example."""
    place = [run.id for run in found.runs].index(run_id)
    conditions = [_main_terms(each, found) if isinstance(each, Slanted) else each for each in rule.conditions]
    conditions.sort(key=lambda each: (isinstance(each, Slanted), not isinstance(each, Among)))
    slanted = [name for each in conditions if isinstance(each, Slanted) for name in each.names]
    example = {name: float(found.scenarios.column(name).values[place]) for name in slanted}
    parts = [in_words(condition, found.campaign, example) for condition in conditions]
    return f"where {', and '.join(parts)}" if parts else "anywhere"


def tally(mode: Mode) -> str:
    return f"{mode.failing:,} of {counted(len(mode.matching), 'run')} there failed"


def belief(mode: FailureMode) -> str:
    if not (chance := mode.chance):
        return ""
    interval = f" ({chance.low:.0%} to {chance.high:.0%})" if chance.low < chance.high else ""
    return f"The model expects {chance.estimate:.0%}{interval} of the scenarios there to fail."


def shared_by(found: Findings, trait: Trait) -> str:
    name = trait.condition.name
    has, failed = trait.condition.holds(found.scenarios.column(name).values), found.failed
    there, failures = int(failed[has].sum()), int(failed.sum())
    count = f"All {failures:,}" if there == failures else f"{there:,} of the {failures:,}"
    others = f"{failures - there or 'none'} of the {counted(int((~has).sum()), 'run')} elsewhere"
    return f"{count} failures came where {in_words(trait.condition, found.campaign, {})}; {others} failed."


def left_unexplained(found: Findings) -> str:
    runs, share = found.unexplained.runs, found.unexplained.share
    if found.no_rule_beats_chance:
        return "No rule beats chance: failure is not clearly likelier in any region of these parameters."
    if not found.modes:
        return "There are too few failures near one another to give a rule."
    seen = f"{len(runs) or 'none'} of the {counted(int(found.failed.sum()), 'failure')} found"
    if share is None:
        return f"The rules leave out {seen}."
    return f"The rules leave out {seen}, and by the model about {share:.0%} of all failing scenarios."


def what_may_hide(found: Findings) -> str:
    if not found.hidden_share:
        return ""
    share = percent(found.hidden_share)
    return f"A mode that no run has met could still cover {share} of all scenarios, and is unlikely to cover more."


def surprise(run: Surprise) -> str:
    odds = f"a {fine_percent(run.chance)}" if run.chance >= 0.001 else "under a 0.1%"
    what = "failed" if run.failed else "passed, but did worse than expected"
    return f"{what}: by the other runs, a score so bad had {odds} chance"


def what_matters(found: Findings) -> str:
    """Empty while there is no model."""
    if found.no_rule_beats_chance:
        return ""
    named = [factor for factor in found.factors if factor.importance >= MATTERS]
    if not named:
        return "No single factor stands out." if found.factors else ""
    parts = [f"{f.name} ({f.worse})" if f.worse else f.name for f in named[:LISTED_FACTORS]]
    more = f", and {len(named) - len(parts)} more" if len(named) > len(parts) else ""
    return f"What matters most: {', '.join(parts)}{more}."


def error_tally(region: ErrorRegion) -> str:
    tallies = [
        f"{errors:,} of {counted(runs, 'run')} of the {SYSTEMS.get(name, name)}"
        for name, (errors, runs) in region.systems.items()
    ]
    return f"{percent(region.share)} of all scenarios; errors in {' and '.join(tallies)}"


# Calibration

STAND_IN = "A fitted value is no measurement: it may stand in for something that the simulator lacks."


def _figure(value: Value, figure: float) -> str:
    """With the digits that its interval warrants."""
    if not (width := value.high - value.low):
        return number(figure)
    return f"{round(figure, 1 - math.floor(math.log10(width))) + 0:.12g}"


def estimate_of(value: Value) -> str:
    return f"{_figure(value, value.estimate)} {value.unit}".rstrip()


def interval_of(value: Value) -> str:
    return f"{_figure(value, value.low)} to {_figure(value, value.high)}"


def cautions(value: Value) -> list[str]:
    if value.fixed:
        return ["It is held fixed."]
    found = []
    if value.tied_to:
        found.append(
            f"The runs can't tell it from {' or '.join(value.tied_to)}: a change in one makes up for the other."
        )
    elif not value.identified:
        found.append("The runs can't identify it: they fit nearly as well over much of its range.")
    if value.at_bound:
        found.append(
            f"It is pressed against its `{value.at_bound}`. Widen the range, or look for what the simulator lacks."
        )
    return found


def why_unfitted(found: CalibrationFinding) -> str:
    """Empty where the values rest on this build's runs."""
    calibration, key = found.calibration, found.snapshot.campaign.key_of(found.name)
    if found.scenarios:
        return ""
    if len(calibration.points) and not calibration.keys:
        return f"The {key} and the target have no metric or signal in common. Return some by the same names."
    if found.is_unmoved:
        names = ", ".join(calibration.physics.axes)
        return f"The {key} gave the same results with every setting. Check that it reads {names} from its scenario."
    start = "those of the earlier build" if calibration.start.earlier is not None else "only their ranges"
    return (
        f"The values are still {start}. A fit takes {LEAST_SCENARIOS} scenarios with a target result, "
        f"in which the {key}'s reruns differ with the setting."
    )


def what_calibration_caught(found: CalibrationFinding) -> str:
    before, after, failures = found.caught
    if not (failures and found.scenarios):
        return ""
    return (
        f"Calibrated, it catches {after} of {counted(failures, 'real failure')}; before, it caught {before}."
    )


def what_no_setting_explains(found: CalibrationFinding) -> str:
    ids = [run.id for run in found.unexplained]
    some = ", ".join(ids[:LISTED_FACTORS]) + (", ..." if len(ids) > LISTED_FACTORS else "")
    return f"No setting that was tried explains {some}, which points to missing physics." if ids else ""
