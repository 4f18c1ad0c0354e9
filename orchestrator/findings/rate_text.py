"""The sentences about the failure rate that the summary and the report share."""

from orchestrator.analysis.rate import Rate
from orchestrator.domain import Domain
from orchestrator.findings.random_runs import RateFinding
from orchestrator.formatting import counted, fine_percent


def scenarios_meant(domain: Domain) -> str:
    if domain.weights is not None and domain.has_rows:
        return "the pool's rows, by their weight,"
    if domain.has_rows:
        return "the pool's rows"
    return "scenarios in service" if domain.has_distribution else "uniformly drawn scenarios"


def interval(rate: Rate) -> str:
    return f"{fine_percent(rate.low)} to {fine_percent(rate.high)}"


def what_is_proved(found: RateFinding) -> str:
    """Empty where every scenario has been run."""
    rate = found.rate
    if not rate or rate.low == rate.high:
        return ""
    least = f"show that the rate is at least {fine_percent(rate.low)}, but " if rate.low else ""
    return (
        f"These runs {least}can't show it to be under {fine_percent(rate.high)}: "
        "a way of failing that no run has met may hide among the other scenarios."
    )


def what_it_would_take(found: RateFinding) -> str:
    if not found.more_runs:
        return ""
    (level, runs), *others = found.more_runs.items()
    rest = "".join(f"; under {fine_percent(level)}, {_rounded(runs):,}" for level, runs in others)
    how = "audit run" if found.guided else "random run"
    return (
        f"To show it under {fine_percent(level)} would take about {counted(_rounded(runs), f'more {how}')}{rest}, "
        "if they go as these have."
    )


def _rounded(runs: int) -> int:
    return int(float(f"{runs:.2g}"))
