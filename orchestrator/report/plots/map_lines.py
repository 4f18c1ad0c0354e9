"""The lines on a panel of the map: the rules' frames, and the predicted edge of safe operation."""

import numpy as np
from matplotlib.axes import Axes

from orchestrator.analysis.rules import Rule
from orchestrator.domain import Floats
from orchestrator.findings.findings import Findings
from orchestrator.report.plots.map_axes import Direction
from orchestrator.report.plots.style import INK

EDGE = "#009E73"
_FRAME_STEPS, _EDGE_STEPS = 240, 30


def _grid(x: Direction, y: Direction, steps: int) -> tuple[Floats, Floats, dict[str, np.ndarray]]:
    """Places along x and along y, and both parameters' values at each crossing, row by row."""
    (x_places, x_values), (y_places, y_values) = x.ruler(steps), y.ruler(steps)
    return (
        x_places,
        y_places,
        {x.name: np.tile(x_values, len(y_values)), y.name: y_values.repeat(len(x_values))},
    )


def frame_rule(axes: Axes, rule: Rule, x: Direction, y: Direction) -> None:
    """Only on a panel that shows all that the rule names, or on one whose two parameters it both names."""
    shown = {x.name, y.name}
    visible = Rule(tuple(condition for condition in rule.conditions if set(condition.names) <= shown))
    crosses = any(set(c.names) & shown for c in rule.conditions if c not in visible.conditions)
    if crosses or not visible.conditions or (visible != rule and set(visible.names) != shown):
        return
    x_places, y_places, values = _grid(x, y, _FRAME_STEPS)
    inside = visible.holds(values).reshape(len(y_places), -1)
    if inside.any():
        # A border of places outside the rule closes the frame along the bounds.
        padded = (np.pad(places, 1, "edge") for places in (x_places, y_places))
        axes.contour(*padded, np.pad(inside, 1), [0.5], colors=INK, linewidths=0.9, zorder=3)


def draw_edge(axes: Axes, found: Findings, x: Direction, y: Direction) -> bool:
    """Where failure is as likely as not, with the other parameters nominal. Says whether there is such a line."""
    domain = found.scenarios.domain
    if not found.belief or domain.has_rows:
        return False
    x_places, y_places, values = _grid(x, y, _EDGE_STEPS)
    count = len(x_places) * len(y_places)
    columns = {name: [value] * count for name, value in domain.nominal.items()} | values
    # Many crossings are one scenario where a parameter has few levels.
    different, crossing = np.unique(domain.encode(columns).x, axis=0, return_inverse=True)
    points, allowed = domain.snap(different)
    chance = np.where(allowed, found.belief.chances(points), np.nan)[crossing]
    if not ((chance < 0.5).any() and (chance > 0.5).any()):
        return False
    grid = chance.reshape(len(y_places), -1)
    axes.contour(x_places, y_places, grid, [0.5], colors=EDGE, linewidths=1.8, linestyles="--", zorder=3)
    return True
