"""One direction of the map: a parameter, or a main axis of an embedding."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axis import Axis

from orchestrator.analysis.columns import Column
from orchestrator.analysis.embeddings import principal_axes
from orchestrator.domain import Bools, Feature, Floats, Points
from orchestrator.findings.scenarios import Scenarios
from orchestrator.formatting import number
from orchestrator.report.plots.style import label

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
            return places, places
        cells = np.searchsorted(edges[1:-1], places)
        if not self.choices:
            return places, np.unique(self.background)[cells]
        known = cells < len(self.choices)
        return places[known], np.array(self.choices, dtype=object)[cells[known]]

    def dress(self, axis: Axis) -> None:
        axis.set_label_text(self.title)
        if self.log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
            axis.set_major_formatter(lambda value, _: f"{value:g}")
            narrow = self.background.max() < 10 * self.background.min()
            axis.set_minor_formatter(lambda value, _: f"{value:g}" if narrow else "")
        if self.choices:
            axis.set_ticks(range(len(self.ticks)), self.ticks)
            if axis is axis.axes.xaxis and len(self.ticks) * max(map(len, self.ticks)) > 36:
                axis.set_tick_params(labelrotation=90)


def of_parameter(scenarios: Scenarios, column: Column, background: Points, failed: Bools) -> Direction:
    name, unit = column.name, scenarios.domain.unit(column.name)
    title, values = label(f"{name} ({unit})" if unit else name), scenarios.values(name, background)
    if not column.is_category:
        logarithmic = scenarios.domain.is_logarithmic(name)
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
