"""Where the runs lie, over the model's chance of failure."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.ticker import PercentFormatter
from scipy.ndimage import gaussian_filter

from orchestrator.formatting import number
from orchestrator.modes.columns import Column, most_telling, principal_axes
from orchestrator.modes.factors import MATTERS
from orchestrator.modes.findings import Findings
from orchestrator.modes.rules import Rule
from orchestrator.modes.scenarios import Scenarios
from orchestrator.scenarios.domain import Bools, Feature, Floats, Points, nominal_values
from orchestrator.scenarios.signals import Window
from orchestrator.views.answers import value_label
from orchestrator.views.report.style import INK, JITTERED, Plot, add_key, finish, label, mark_runs, panel

BINS = 36
_CHOICES = 12


@dataclass(frozen=True)
class Direction:
    name: str
    title: str
    runs: Floats
    background: Floats
    log: bool = False
    choices: list[object] = field(default_factory=list)  # a category's, which stand at 0, 1, 2 and so on
    others: bool = False  # the rarer choices share one more place
    period: tuple[float, float] | None = None  # of an angle, whose places run on past its end

    @property
    def ticks(self) -> list[str]:
        return [label(number(choice), 14) for choice in self.choices] + ["(others)"] * self.others

    @property
    def stepped(self) -> bool:
        return bool(self.choices) or len(np.unique(self.background)) <= BINS

    @property
    def edges(self) -> np.ndarray:
        if self.choices:
            return np.arange(len(self.ticks) + 1) - 0.5
        levels = np.unique(np.log(self.background) if self.log else self.background)
        edges = np.linspace(levels[0], levels[-1], BINS + 1)
        if len(levels) <= BINS:
            padded = np.r_[2 * levels[0] - levels[1], levels, 2 * levels[-1] - levels[-2]]
            edges = (padded[1:] + padded[:-1]) / 2
        return np.exp(edges) if self.log else edges

    def scattered(self, values: Floats, seed: int) -> Floats:
        """A category's marks, moved apart."""
        return values + bool(self.choices) * np.random.default_rng(seed).uniform(-0.28, 0.28, len(values))

    def ruler(self, steps: int) -> tuple[Floats, np.ndarray]:
        """Evenly spaced places from end to end, and the parameter's value at each."""
        edges = self.edges
        places = (np.geomspace if self.log else np.linspace)(edges[0], edges[-1], steps)
        if not self.stepped:
            return places, self._wrapped(places)
        cells = np.searchsorted(edges[1:-1], places)
        if not self.choices:
            return places, self._wrapped(np.unique(self.background)[cells])
        known = cells < len(self.choices)
        return places[known], np.array(self.choices, dtype=object)[cells[known]]

    def _wrapped(self, places: Any) -> Any:
        return (
            self.period[0] + (places - self.period[0]) % (self.period[1] - self.period[0])
            if self.period
            else places
        )

    def dress(self, axis: Axis) -> None:
        axis.set_label_text(self.title + JITTERED * bool(self.choices))
        if self.log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
            axis.set_major_formatter(lambda value, _: f"{value:g}")
            narrow = self.background.max() < 10 * self.background.min()
            axis.set_minor_formatter(lambda value, _: f"{value:g}" if narrow else "")
        if self.period:
            quarters = self.period[0] + (self.period[1] - self.period[0]) * np.arange(9) / 4
            ticks = quarters[(quarters >= self.edges[0]) & (quarters <= self.edges[-1])]
            axis.set_ticks(ticks, [number(float(f"{self._wrapped(tick + 1e-12):.3f}")) for tick in ticks])
        if self.choices:
            axis.set_ticks(range(len(self.ticks)), self.ticks)
            if axis is axis.axes.xaxis and len(self.ticks) * max(map(len, self.ticks)) > 36:
                axis.set_tick_params(labelrotation=90)


def of_parameter(scenarios: Scenarios, column: Column, background: Points, failed: Bools) -> Direction:
    name, unit = column.name, scenarios.snapshot.campaign.unit(column.name)
    title, values = label(f"{name} ({unit})" if unit else name), scenarios.values(name, background)
    if column.period:  # turned so that the failures lie together
        seam = replace(column, everywhere=column.values).seam(failed.astype(float))
        runs, rest = (column.unwrapped(some.astype(np.float64), seam) for some in (column.values, values))
        return Direction(name, title, runs, rest, period=column.period)
    if not column.is_category:
        logarithmic = scenarios.domain.scale(name).log
        return Direction(name, title, column.values, values.astype(np.float64), logarithmic)
    failing, anywhere = Counter(column.values[failed].tolist()), Counter(values.tolist())
    common = sorted(column.choices, key=lambda choice: (-failing[choice], -anywhere[choice]))[:_CHOICES]
    choices = [choice for choice in column.choices if choice in common]
    places = {choice: place for place, choice in enumerate(choices)}
    runs, rest = (
        np.array([places.get(v, len(places)) for v in some], float) for some in (column.values, values)
    )
    return Direction(name, title, runs, rest, choices=choices, others=len(column.choices) > len(choices))


def of_embedding(scenarios: Scenarios, feature: Feature, background: Points) -> list[Direction]:
    sample = scenarios.sample.x[:, feature.columns]
    axes = principal_axes(sample, 2)
    runs, rest = (
        (points.x[:, feature.columns] - sample.mean(0)) @ axes for points in (scenarios.points, background)
    )
    return [
        Direction("", f"{label(feature.name, 20)}: main axis {place + 1}", runs[:, place], rest[:, place])
        for place in range(axes.shape[1])
    ]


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


def frame_rule(axes: Axes, rule: Rule, x: Direction, y: Direction) -> bool:
    """Only on a panel that shows all that the rule names, or on one whose two parameters it both names."""
    shown = {x.name, y.name}
    visible = Rule(tuple(condition for condition in rule.conditions if set(condition.names) <= shown))
    crosses = any(set(c.names) & shown for c in rule.conditions if c not in visible.conditions)
    if crosses or not visible.conditions or (visible != rule and set(visible.names) != shown):
        return False
    x_places, y_places, values = _grid(x, y, _FRAME_STEPS)
    inside = visible.holds(values).reshape(len(y_places), -1)
    if inside.any():
        # A border of places outside the rule closes the frame along the bounds.
        padded = (np.pad(places, 1, "edge") for places in (x_places, y_places))
        axes.contour(*padded, np.pad(inside, 1), [0.5], colors=INK, linewidths=0.9, zorder=3)
    return bool(inside.any())


def draw_edge(axes: Axes, found: Findings, x: Direction, y: Direction) -> bool:
    """Where failure is as likely as not, with the other parameters nominal. Says whether there is such a line."""
    domain = found.scenarios.domain
    if not found.posterior or domain.rows or isinstance(x.name, Window) or isinstance(y.name, Window):
        return False
    x_places, y_places, values = _grid(x, y, _EDGE_STEPS)
    count = len(x_places) * len(y_places)
    columns = {name: [value] * count for name, value in nominal_values(domain).items()} | values
    # Many crossings are one scenario where a parameter has few levels.
    different, crossing = np.unique(domain.encode(columns).x, axis=0, return_inverse=True)
    points, allowed = domain.snap(different)
    chance = np.where(allowed, found.posterior.chances(points), np.nan)[crossing]
    if not ((chance < 0.5).any() and (chance > 0.5).any()):
        return False
    grid = chance.reshape(len(y_places), -1)
    axes.contour(x_places, y_places, grid, [0.5], colors=EDGE, linewidths=1.8, linestyles="--", zorder=3)
    return True


MAX_PANELS = 6
NUMBERED_MODES = 9
_SPACE_POINTS, _POOL_POINTS = 8192, 4000
# Light to dark, so that it reads in grey too, and of a hue that neither mark has.
_SHADES = LinearSegmentedColormap.from_list("chance", ["#f3f2f7", "#bcb6dc", "#54459b"])
_SCALE: dict[str, Any] = {"cmap": _SHADES, "norm": Normalize(0, 1)}  # the same in every plot


@dataclass(frozen=True)
class Map:
    plots: list[Plot]
    predicted: bool
    has_edge: bool = False


def _pairs(found: Findings) -> list[tuple[Column, Column]]:
    """Of the factors that matter and those that the rules name; first the pairs that the larger modes turn on."""
    columns = [column for column in found.scenarios.descriptive if column.varies]
    weights: defaultdict[frozenset[str], float] = defaultdict(float)
    for mode in found.modes:
        names = mode.detail.rule.names
        for key in [*combinations(names, 1), *combinations(names, 2)]:
            weights[frozenset(key)] += len(mode.runs) / found.failed.sum()
    for factor in found.factors:
        if factor.importance >= MATTERS:
            weights[frozenset([factor.name])] += factor.importance
    chosen = [column for column in columns if frozenset([column.name]) in weights]
    if len(chosen) < 2:
        telling = most_telling(columns, found.failed, 4) if found.failed.any() else columns[:6]
        names = [column.name for column in (*chosen, *telling)]
        chosen = [column for column in columns if column.name in names]

    def weight(pair: tuple[Column, Column]) -> float:
        a, b = (frozenset([column.name]) for column in pair)
        return 4 * weights[a | b] + weights[a] + weights[b]

    return sorted(combinations(chosen, 2), key=weight, reverse=True)[:MAX_PANELS]


def _averaged(x: Direction, y: Direction, chance: Floats) -> Floats:
    """Over the other parameters, in each cell (y, x); NaN where the constraints allow no scenario."""
    sums, counts = (
        np.histogram2d(y.background, x.background, [y.edges, x.edges], weights=w)[0] for w in (chance, None)
    )
    blur = [0 if direction.stepped else 0.9 for direction in (y, x)]
    mean = gaussian_filter(sums, blur) / np.maximum(gaussian_filter(counts, blur), 1e-9)
    near = gaussian_filter(counts, blur)
    return np.where((counts > 0) | (near > 0.6 * np.median(counts[counts > 0])), mean, np.nan)


def _number_modes(axes: Axes, found: Findings, at: tuple[Floats, Floats]) -> None:
    for mode in found.modes[:NUMBERED_MODES]:
        axes.annotate(
            str(mode.number),
            (at[0][mode.detail.typical], at[1][mode.detail.typical]),
            xytext=(9, 9),
            textcoords="offset points",
            ha="center",
            va="center",
            color="white",
            fontsize=7.5,
            weight="bold",
            zorder=6,
            bbox={"boxstyle": "circle,pad=0.2", "facecolor": INK, "edgecolor": "white", "linewidth": 0.6},
        )


def _add_scale(axes: Axes, shading: Any) -> None:
    bar = axes.figure.colorbar(shading, format=PercentFormatter(1), ticks=[0, 0.5, 1], aspect=30, pad=0.02)
    bar.set_label("model's chance of failure", fontsize=8.5, labelpad=0)
    bar.outline.set_visible(False)


def _panel(found: Findings, x: Direction, y: Direction, chance: Floats | None) -> tuple[Plot, bool]:
    """The plot, and whether the predicted edge crosses it."""
    axes = panel(2.75)
    x.dress(axes.xaxis)
    y.dress(axes.yaxis)
    axes.use_sticky_edges = False
    axes.margins(0.04)
    shading: object = None
    if found.campaign.pool:
        order = np.arange(len(x.background)) if chance is None else np.argsort(chance)
        rows = x.scattered(x.background, 1)[order], y.scattered(y.background, 2)[order]
        look = {"c": "#d9dce1"} if chance is None else {"c": chance[order], **_SCALE}
        size = 22 if len(order) < 1000 else 9
        shading = axes.scatter(*rows, s=size, edgecolor="#c9c6da", linewidth=0.3, rasterized=True, **look)
    elif chance is not None:
        shading = axes.pcolormesh(x.edges, y.edges, _averaged(x, y, chance), rasterized=True, **_SCALE)
    else:
        axes.update_datalim(np.c_[x.edges[[0, -1]], y.edges[[0, -1]]])
    if chance is not None:
        _add_scale(axes, shading)
    at = x.scattered(x.runs, 3), y.scattered(y.runs, 4)
    mark_runs(axes, *at, found.failed)
    solid = [mode.detail.rule for mode in found.modes[:NUMBERED_MODES] if not mode.detail.thin]
    if sum(frame_rule(axes, rule, x, y) for rule in solid):
        axes.plot([], [], color=INK, linewidth=0.9, label="rule")
    if has_edge := draw_edge(axes, found, x, y):
        axes.plot([], [], "--", color=EDGE, linewidth=1.8, label="50% chance")
    _number_modes(axes, found, at)
    add_key(axes, f"{found.name}: the real runs")
    return finish(axes, f"The real runs by {x.title} and {y.title}, judged on {found.name}."), has_edge


def _line(found: Findings, x: Direction, chance: Floats | None) -> Plot:
    """With one parameter, the score takes the other direction."""
    axes, failure = panel(2.75), found.requirement
    x.dress(axes.xaxis)
    scores = failure.finite(found.scores)
    axes.update_datalim([(edge, scores[0]) for edge in x.edges[[0, -1]]])
    at = x.scattered(x.runs, 3), scores
    mark_runs(axes, *at, found.failed)
    _number_modes(axes, found, at)
    axes.axhline(failure.limit, color=INK, linewidth=0.8, linestyle="--", label="limit")
    axes.set_ylabel(label(value_label(failure)))
    if chance is not None:
        sums, counts = (np.histogram(x.background, x.edges, weights=weights)[0] for weights in (chance, None))
        mean, limits = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan), axes.get_ylim()
        _add_scale(axes, axes.pcolormesh(x.edges, limits, mean[None], rasterized=True, zorder=0, **_SCALE))
    add_key(axes, f"{found.name}: the real runs")
    return finish(axes, f"The real system's {failure.metric} by {x.title}.")


def space_map(found: Findings, most: int) -> Map:
    scenarios, pool = found.scenarios, found.campaign.pool
    background = scenarios.domain.draw(
        _POOL_POINTS if pool else _SPACE_POINTS, np.random.default_rng(1), even=True
    )
    chance = found.posterior.chances(background) if found.posterior else None

    def usable(directions: list[Direction]) -> list[Direction]:
        return [
            direction for direction in directions if direction.choices or np.ptp(direction.background) > 0
        ]

    views = [usable(of_embedding(scenarios, feature, background)) for feature in scenarios.embeddings]
    views += [
        usable([of_parameter(scenarios, column, background, found.failed) for column in pair])
        for pair in _pairs(found)
    ]
    pairs = [(view[0], view[1]) for view in views if len(view) == 2][:most]
    if not pairs:
        alone = usable(
            [of_parameter(scenarios, c, background, found.failed) for c in scenarios.descriptive if c.varies]
        )
        return Map([_line(found, x, chance) for x in alone[:1]], chance is not None)
    plots, edges = zip(*(_panel(found, x, y, chance) for x, y in pairs), strict=True)
    return Map(list(plots), chance is not None, any(edges))
