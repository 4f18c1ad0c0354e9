"""What the findings on all of a campaign's requirements share: its scenarios as columns, and its models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence
from orchestrator.modes.columns import Column, anchor_distances, telling_windows
from orchestrator.modes.rules import Rule
from orchestrator.scenarios.constraints import spell_name
from orchestrator.scenarios.domain import Bools, Floats, Points, context_columns, single_features
from orchestrator.scenarios.signals import Window
from orchestrator.store.evidence import evidence_of, proxy_values
from orchestrator.store.run import Run
from orchestrator.store.scores import is_exact
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables.cells import number_or_nan

SAMPLE, LARGE_SAMPLE = 4096, 65_536


def _objects(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, dtype=object, count=len(values))


class Scenarios:
    def __init__(self, snapshot: Snapshot, runs: Sequence[Run], sample: Points | None = None) -> None:
        """`sample` stands for service, by default for all of it."""
        self.snapshot, self.domain, self.runs = snapshot, snapshot.domain, runs
        self.points = snapshot.points(runs)
        self.sample = self.domain.sample(SAMPLE, np.random.default_rng(0)) if sample is None else sample
        self.embeddings = [feature for feature in self.domain.features if feature.kind == "embedding"]

    @property
    def sample_is_complete(self) -> bool:
        """Whether the sample is the whole domain, with each scenario once."""
        return self.domain.size <= SAMPLE and not self.domain.has_distribution

    @cached_property
    def large_sample(self) -> Points:
        """For regions that are too small for `sample`."""
        return self.domain.sample(SAMPLE if self.embeddings else LARGE_SAMPLE, np.random.default_rng(1))

    def meeting(self, rule: Rule, points: Points) -> Bools:
        """Which of the domain's points meet a rule on its own columns."""
        if not rule.conditions:
            return np.ones(len(points), dtype=bool)
        return rule.holds({name: self.values(name, points) for name in rule.names})

    def values(self, name: str, points: Points) -> np.ndarray:
        """One column, at points that the domain gave."""
        values = self.domain.column_at(name, points)
        if not isinstance(values, np.ndarray):
            return self._typed(name, values)
        return (
            values.astype(np.float64)
            if values.dtype == object and not self.domain.scale(name).is_category
            else values
        )

    def _typed(self, name: str, values: Sequence[Any]) -> np.ndarray:
        if self.domain.scale(name).is_category:
            return _objects([v if isinstance(v, bool | int | float | str) else str(v or "") for v in values])
        values = [number_or_nan(value) if isinstance(value, str) else value for value in values]
        return np.array([value if isinstance(value, int | float) else np.nan for value in values], np.float64)

    def column(self, name: str) -> Column:
        domain, scale = self.domain, self.domain.scale(name)
        if isinstance(name, Window):
            signal = domain.signals[name.signal]
            points = signal.points_of(
                {point: [run.scenario.get(point) for run in self.runs] for point in signal.names}
            )
            values = signal.over(name.statistic, name.start, name.end, points)
        else:
            values = self._typed(name, [domain.values(run.stored, [name])[name] for run in self.runs])
        listed, period = (
            not domain.rows and bool(domain.choices.get(name)),
            (scale.low, scale.high) if scale.periodic else None,
        )
        return Column(name, values, self.values(name, self.sample), listed=listed, period=period)

    @cached_property
    def parameters(self) -> list[Column]:
        """What rules may name: the features that have a name and a unit, and the signals' windows. No embedding."""
        signals, single, names = self.domain.signals, set(single_features(self.domain)), list[str]()
        for name in (feature.name for feature in self.domain.features):
            names += (
                signals[name].windows(spell_name(name))
                if name in signals
                else [name]
                if name in single
                else []
            )
        return list(map(self.column, names))

    def columns_at(self, points: Points, chance: Floats) -> list[Column]:
        """The `parameters` with these points as their sample. Of the windows, only those that explain `chance`."""
        columns = [replace(column, everywhere=self.values(column.name, points)) for column in self.parameters]
        windows = telling_windows([column for column in columns if isinstance(column.name, Window)], chance)
        return [column for column in columns if not isinstance(column.name, Window) or column.name in windows]

    @cached_property
    def descriptive(self) -> list[Column]:
        """The parameters and, where there is an embedding, the pool's other columns."""
        if not self.embeddings:
            return self.parameters
        others = [self.column(name) for name in context_columns(self.domain)]
        whole = [c for c in others if c.is_category or np.isfinite(np.r_[c.values, c.everywhere]).all()]
        return self.parameters + whole

    def geometry(self, marked: Bools) -> list[Column]:
        """What the marked runs are grouped by."""
        columns = list(self.parameters)
        for feature in self.embeddings if marked.any() else ():
            runs, sample = self.points.x[:, feature.columns], self.sample.x[:, feature.columns]
            anchors, from_runs, from_sample = anchor_distances(runs, sample, np.flatnonzero(marked))
            for place, anchor in enumerate(anchors.tolist()):
                name = f"distance({feature.name}, {self.runs[anchor].id})"
                columns.append(Column(name, from_runs[:, place], from_sample[:, place], one_sided=True))
        return columns


class FindingsCache:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.proxy_values = cache(self._proxy_values)

    def _proxy_values(self, proxy: str) -> Floats:
        """A proxy's values (runs, requirements) at all the campaign's runs."""
        return proxy_values(self.snapshot, proxy, list(self.snapshot.state.runs.values()))

    @cached_property
    def evidence(self) -> Evidence:
        return evidence_of(self.snapshot)

    @cached_property
    def exact(self) -> bool:
        return is_exact(self.snapshot)

    @cached_property
    def errors(self) -> ErrorModel:
        return ErrorModel(self.evidence)
