"""The sentences about modes that the summary and the report share."""

from orchestrator.formatting import counted, fine_percent, percent
from orchestrator.modes.campaign_findings import ErrorRegion
from orchestrator.modes.factors import MATTERS
from orchestrator.modes.findings import FailureMode, Findings, Surprise
from orchestrator.modes.modes import Mode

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
