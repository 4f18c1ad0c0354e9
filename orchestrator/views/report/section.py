"""All that the page shows of one campaign, and of each of its requirements."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.columns import Column
from orchestrator.modes.findings import DESCRIBED_KINDS, FailureMode
from orchestrator.modes.text import units_of
from orchestrator.scenarios.signals import Window, feature_of, in_words
from orchestrator.store.run import Run
from orchestrator.views.answers import Answer, Answers
from orchestrator.views.report.budgets import budget_table
from orchestrator.views.report.files import MAX_PICTURES, Files, Link, Picture
from orchestrator.views.report.map import MAX_PANELS, Map, space_map
from orchestrator.views.report.plots import (
    agreement,
    before_and_after,
    candidate_plots,
    discovery,
    input_plots,
    posterior_plots,
    signal_plots,
)
from orchestrator.views.report.style import Plot

MAX_ROWS = 1000
MAX_VALUES = 12


@dataclass(frozen=True)
class Row:
    run: Run
    score: float
    mode: int | None
    pool_id: str | None
    values: list[Any]
    proxies: list[float]
    links: list[Link]
    pictures: list[Picture]


@dataclass(frozen=True)
class Card:
    mode: FailureMode
    examples: list[tuple[str, Row]]
    units: str
    nearest_pass: Row | None
    inputs: list[Plot]  # of its mildest run, as are the next two
    signals: list[Plot]
    video: Picture | None


class Section:
    def __init__(self, answer: Answer, key: str, files: Files, max_rows: int, panels: int) -> None:
        found = self.found = answer.found
        self.answer, self.key, self.files = answer, key, files
        self.campaign, self.state, self.requirement = found.campaign, found.snapshot.state, found.requirement
        self.factors = found.factors[:MAX_VALUES]
        columns = [column for column in found.scenarios.descriptive if not isinstance(column.name, Window)]
        named = {name for mode in found.modes for name in mode.detail.rule.names}
        shown = {column.name for column in sorted(columns, key=lambda c: c.name not in named)[:MAX_VALUES]}
        self.columns = [column for column in columns if column.name in shown]
        for name in found.scenarios.domain.signals:
            texts = [
                in_words(found.scenarios.domain.signals, run.scenario).get(name, "") for run in found.runs
            ]
            self.columns.append(Column(name, np.array(texts, object), np.array(texts, object)))
        self._mode_of = {place: mode.number for mode in found.modes for place in mode.detail.runs.tolist()}
        # With many requirements, each gets one map and few other plots, or the report would take too long.
        in_full = self.in_full = panels > 1
        self.cards = [self._card(mode, with_plots=in_full or mode.number == 1) for mode in found.modes]
        self.unexplained = [
            (kind, len(places), self._row(int(places[0]), pictures=1))
            for kind, places in list(found.unexplained_by_kind.items())[:DESCRIBED_KINDS]
        ]
        shared = [mode for mode in found.modes if mode.share is not None]
        self.modes_by_share = sorted(shared, key=lambda mode: -(mode.share or 0))
        worst_first = np.argsort(-found.severity, kind="stable")
        self.failures = [
            self._row(place) for place in worst_first[found.failed[worst_first]][:max_rows].tolist()
        ]
        self.discovery = [discovery(found)] if len(found.modes) > 1 and in_full else []
        self.map = space_map(found, panels) if found.runs else Map([], False)
        self.agreements = {p.name: agreement(found, p) for p in found.proxies if p.trust.pairs and in_full}

    def _row(self, place: int, pictures: int = MAX_PICTURES) -> Row:
        found, run = self.found, self.found.runs[place]
        return Row(
            run,
            float(found.scores[place]),
            self._mode_of.get(place),
            found.snapshot.pool_id(run),
            [column.values[place : place + 1].tolist()[0] for column in self.columns],
            [float(proxy.scores[place]) for proxy in found.proxies],
            self.files.links(run),
            self.files.pictures(run, pictures),
        )

    def _card(self, mode: FailureMode, *, with_plots: bool) -> Card:
        detail = mode.detail
        mildest = int(detail.runs[mode.runs.index(mode.mildest)])
        roles: dict[int, list[str]] = {}
        for place, role in ((mildest, "mildest"), (detail.typical, "most typical"), (detail.worst, "worst")):
            roles.setdefault(place, []).append(role)
        examples = {place: " and ".join(some).capitalize() for place, some in roles.items()}
        named = dict.fromkeys(map(feature_of, detail.rule.names))
        return Card(
            mode,
            [(title, self._row(place, pictures=1)) for place, title in examples.items()],
            units_of(named, self.campaign),
            None if detail.nearest_pass is None else self._row(detail.nearest_pass, pictures=0),
            input_plots(self.found.snapshot, self.found.runs[mildest]) if with_plots else [],
            signal_plots(self.found, self.found.runs[mildest]) if with_plots else [],
            self.files.video(self.found.runs[mildest]),
        )

    def scenario(self, row: Row) -> dict[str, Any]:
        return {column.name: value for column, value in zip(self.columns, row.values, strict=True)}

    def other_results(self, run: Run) -> list[tuple[str, float]]:
        metrics = self.state.requirements.named(run.outcome.metrics)
        return [item for item in metrics.items() if item[0] != self.requirement.metric]


class Article:
    """It has a section for each requirement. `key` begins its anchors, which tells it from other campaigns'."""

    def __init__(self, found: CampaignFindings, title: str, key: str, files: Files, max_rows: int) -> None:
        self.found, self.title, self.key, self.files = found, title, key, files
        self.answers = answers = Answers(found)
        self.campaign, self.state, self.status = found.campaign, found.snapshot.state, answers.status
        count = len(found.by_requirement)
        self.several = count > 1
        calibrations = found.calibrations.values()
        self.calibrations = [(each, posterior_plots(each), before_and_after(each)) for each in calibrations]
        rows, panels = max(100, max_rows // count), max(1, MAX_PANELS // count)
        self.sections = {
            name: Section(answer, f"{key}r{place}-" if self.several else key, files, rows, panels)
            for place, (name, answer) in enumerate(answers.by_requirement.items(), start=1)
        }
        self.comparison, self.envelope = answers.comparison, answers.envelope
        self.candidate_plots = candidate_plots(self.comparison) if self.comparison else []
        self.budgets = budget_table(found.snapshot)
        self._max_rows = max_rows

    @cached_property
    def irregular(self) -> list[tuple[Run, list[Link]]]:
        """The runs that gave no result, and those that were amended and are no failure now."""
        runs = [
            run
            for run in self.state.runs.values()
            if run.state in ("error", "unknown", "void") or (run.amendments and not self.state.failed(run))
        ]
        return [(run, self.files.links(run)) for run in runs[: self._max_rows]]

    @property
    def other_versions(self) -> int:
        return self.status["target"]["done"] - len(self.found.runs)

    @property
    def without_result(self) -> int:
        return sum(
            run.state in ("error", "unknown") and not run.retried_as for run in self.state.runs.values()
        )
