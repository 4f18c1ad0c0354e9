"""How failures and modes mounted up over the target's runs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.findings.findings import Findings
from orchestrator.report.plots.style import DASHES, FAIL, SERIES, Plot, finish, label, panel


def _curves(what: str, lines: Sequence[tuple[str, Sequence[int], int]]) -> Plot:
    """Each line has a name, the runs at which its count rose, and the number of runs."""
    axes, drawn = panel(2.6 + 0.2 * len(lines) * (len(lines) > 1)), []
    for place, (_, rises, runs) in enumerate(lines):
        colour = SERIES[place % len(SERIES)] if len(lines) > 1 else FAIL
        x, y = [0, *sorted(rises), runs], [*range(len(rises) + 1), len(rises)]
        drawn += axes.step(
            x, y, where="post", color=colour, linestyle=DASHES[place % len(DASHES)], linewidth=1.8
        )
    most = max(1, *(len(rises) for _, rises, _ in lines))
    axes.set(xlabel="target runs", ylabel=f"{what} found", xlim=(0, None), ylim=(-0.03 * most, 1.08 * most))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(axis="y", color="#e6e9ed")
    if len(lines) > 1:
        axes.figure.legend(drawn, [label(name, 44) for name, _, _ in lines], loc="outside lower left")
    totals = "; ".join(f"{name}: {len(rises)} in {runs}" for name, rises, runs in lines)
    return finish(axes, f"The {what} found, against the target's runs. {totals}.")


def discovery(campaigns: Sequence[tuple[str, Findings | CampaignFindings]]) -> list[Plot]:
    failures = [
        (name, (np.flatnonzero(found.failed) + 1).tolist(), len(found.runs)) for name, found in campaigns
    ]
    modes = [(name, found.outlook.first_seen, len(found.runs)) for name, found in campaigns]
    return [_curves("failures", failures), _curves("modes", modes)]
