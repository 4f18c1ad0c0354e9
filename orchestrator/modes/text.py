"""The sentences about modes and calibration that the summary and the report share."""

import math

from orchestrator.formatting import counted, fine_percent, number, percent
from orchestrator.model.calibration import LEAST_SCENARIOS
from orchestrator.modes.campaign_findings import ErrorRegion
from orchestrator.modes.factors import MATTERS
from orchestrator.modes.findings import FailureMode, Findings, Surprise
from orchestrator.modes.modes import Mode
from orchestrator.modes.proxy_calibration import CalibrationFinding, Value

LISTED_FACTORS = 6


def tally(mode: Mode) -> str:
    matching = len(mode.matching)
    return f"{mode.failing:,} of {matching:,} runs fail"


def likelihood(mode: FailureMode, *, flag_thin: bool = True) -> str:
    """The chance of failure under the rule, and then the runs that meet it."""
    parts = [tally(mode.detail) + (" (thin evidence)" if flag_thin and mode.detail.thin else "")]
    if chance := mode.chance:
        interval = f" ({chance.low:.0%} to {chance.high:.0%})" if chance.low < chance.high else ""
        parts.insert(0, f"{chance.estimate:.0%} likely to fail{interval}")
    return "; ".join(parts)


def left_unexplained(found: Findings) -> str:
    runs, share = found.unexplained.runs, found.unexplained.share
    if found.no_rule_beats_chance:
        return "No rule beats chance: in no region of these parameters is failure clearly likelier than elsewhere."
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
        f"{errors:,} of {counted(runs, 'run')} of the {name}"
        for name, (errors, runs) in region.systems.items()
    ]
    return f"{percent(region.share)} of all scenarios; errors in {' and '.join(tallies)}"


# Calibration

STAND_IN = "A fitted value is no measurement: it may stand in for something that the proxy lacks."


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
            f"It is pressed against its `{value.at_bound}`. Widen the range, or look for what the proxy lacks."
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
        f"With values fitted to the other runs, it fails {after} of the target's {counted(failures, 'failure')} too; "
        f"with the nominal ones, {before}."
    )


def what_no_setting_explains(found: CalibrationFinding) -> str:
    ids = [run.id for run in found.unexplained]
    listed = ", ".join(ids[:LISTED_FACTORS]) + (", ..." if len(ids) > LISTED_FACTORS else "")
    return f"No setting that was tried explains {listed}, which points to missing physics." if ids else ""
