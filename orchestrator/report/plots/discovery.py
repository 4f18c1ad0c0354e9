"""How failures and modes mounted up over the target's runs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from orchestrator.findings.findings import Findings
from orchestrator.report.plots.style import FAIL, Plot, finish, panel


def _curve(what: str, rises: Sequence[int], runs: int) -> Plot:
    """`rises` are the runs at which the count rose."""
    axes, most = panel(2.6), max(1, len(rises))
    x, y = [0, *sorted(rises), runs], [*range(len(rises) + 1), len(rises)]
    axes.step(x, y, where="post", color=FAIL, linewidth=1.8)
    axes.set(xlabel="target runs", ylabel=f"{what} found", xlim=(0, None), ylim=(-0.03 * most, 1.08 * most))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(axis="y", color="#e6e9ed")
    return finish(axes, f"The {what} found, against the target's runs: {len(rises)} in {runs}.")


def discovery(found: Findings) -> list[Plot]:
    failures, runs = (np.flatnonzero(found.failed) + 1).tolist(), len(found.runs)
    return [_curve("failures", failures, runs), _curve("modes", found.outlook.first_seen, runs)]
