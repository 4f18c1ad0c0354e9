"""A proxy's score against the target's, on the scenarios that both ran."""

import numpy as np

from orchestrator.domain import Floats
from orchestrator.findings.findings import Findings, ProxyFinding
from orchestrator.report.plots.style import INK, Plot, finish, label, mark_runs, panel

_FEW_LEVELS = 4


def _spread(scores: Floats, span: float, rng: np.random.Generator) -> Floats:
    """Pass/fail scores would hide behind each other."""
    few = len(np.unique(scores)) <= _FEW_LEVELS < len(scores)
    return scores + few * rng.uniform(-0.06, 0.06, len(scores)) * span


def agreement(found: Findings, proxy: ProxyFinding) -> Plot:
    failure, paired, rng = found.requirement, ~np.isnan(proxy.scores), np.random.default_rng(0)
    limit = failure.limit
    x, y = failure.finite(proxy.scores[paired]), failure.finite(found.scores[paired])
    levels = np.unique(np.r_[x, y])
    if len(levels) == 2 and levels[0] <= limit <= levels[1]:
        limit = float(levels.mean())
    x, y = (_spread(scores, np.ptp(np.r_[scores, limit]) or 1.0, rng) for scores in (x, y))
    axes = panel(3.5)
    mark_runs(axes, x, y, found.failed[paired])
    for scores, set_limits in ((x, axes.set_xlim), (y, axes.set_ylim)):
        low, high = min(scores.min(), limit), max(scores.max(), limit)
        room = 0.13 * (high - low) or 0.1 * abs(high) or 1.0
        set_limits(low - room, high + room)
    axes.axvline(limit, color=INK, linewidth=0.8, linestyle="--")
    axes.axhline(limit, color=INK, linewidth=0.8, linestyle="--")
    for text, upper in (("missed", failure.higher_is_worse), ("false alarms", not failure.higher_is_worse)):
        corner = {"ha": "left", "va": "top"} if upper else {"ha": "right", "va": "bottom"}
        place = (0.02, 0.99) if upper else (0.99, 0.02)
        axes.annotate(text, place, xycoords="axes fraction", style="italic", color="#525b66", **corner)  # type: ignore[arg-type]
    axes.set(xlabel=label(f"{proxy.name}: {failure.metric}"), ylabel=label(f"target: {failure.metric}"))
    return finish(axes, f"The score of {proxy.name} against the target's, in {paired.sum()} runs.")
