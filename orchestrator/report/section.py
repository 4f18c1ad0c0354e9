"""All that the page shows of one campaign."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orchestrator.findings.findings import FailureMode, Findings
from orchestrator.ledger.run import Run
from orchestrator.report import report_text
from orchestrator.report.files import MAX_PICTURES, Files, Link, Picture
from orchestrator.report.plots.agreement import agreement
from orchestrator.report.plots.discovery import discovery
from orchestrator.report.plots.space_map import Map, space_map
from orchestrator.views.status import status

MAX_ROWS = 1000
MAX_CARDS = 12
MAX_VALUES = 12


@dataclass(frozen=True)
class Row:
    run: Run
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
    outside: int  # of its failures, beyond the rule
    borrowed: int  # failures within the rule that belong to other modes
    nearest_pass: Row | None


class Section:
    def __init__(self, found: Findings, title: str, key: str, files: Files, max_rows: int) -> None:
        self.found, self.title, self.key, self.files = found, title, key, files
        self.campaign, self.state, self.status = found.campaign, found.snapshot.state, status(found.snapshot)
        self.statements = report_text.statements(found)
        columns = found.scenarios.descriptive
        named = {name for mode in found.modes for name in mode.detail.rule.names}
        shown = {column.name for column in sorted(columns, key=lambda c: c.name not in named)[:MAX_VALUES]}
        self.columns = [column for column in columns if column.name in shown]
        self._mode_of = {place: mode.number for mode in found.modes for place in mode.detail.runs.tolist()}
        self.cards = [self._card(mode) for mode in found.modes[:MAX_CARDS]]
        worst_first = np.argsort(-found.severity, kind="stable")
        self.failures = [
            self._row(place) for place in worst_first[found.failed[worst_first]][:max_rows].tolist()
        ]
        self.discovery = discovery([(title, found)]) if found.failed.any() else []
        self.map = space_map(found) if found.runs else Map([], False)
        self.agreements = {p.name: agreement(found, p) for p in found.proxies if p.trust.pairs}
        self._max_rows = max_rows

    def _row(self, place: int, pictures: int = MAX_PICTURES) -> Row:
        found, run = self.found, self.found.runs[place]
        return Row(
            run,
            self._mode_of.get(place),
            found.snapshot.pool_id(run),
            [column.values[place : place + 1].tolist()[0] for column in self.columns],
            [float(proxy.scores[place]) for proxy in found.proxies],
            self.files.links(run.files),
            self.files.pictures(run.files, pictures),
        )

    def _card(self, mode: FailureMode) -> Card:
        detail, unit = mode.detail, self.found.scenarios.domain.unit
        examples = {detail.worst: "Worst", detail.typical: "Most typical"}
        if detail.worst == detail.typical:
            examples = {detail.worst: "Worst and most typical" if len(mode.runs) > 1 else "The run"}
        return Card(
            mode,
            [(title, self._row(place, pictures=1)) for place, title in examples.items()],
            ", ".join(f"{name} in {unit(name)}" for name in detail.rule.names if unit(name)),
            len(np.setdiff1d(detail.runs, detail.matching)),
            detail.failing - len(np.intersect1d(detail.runs, detail.matching)),
            None if detail.nearest_pass is None else self._row(detail.nearest_pass, pictures=0),
        )

    def other_results(self, run: Run) -> list[tuple[str, float]]:
        return [item for item in run.outcome.metrics.items() if item[0] != self.campaign.failure.metric]

    @cached_property
    def irregular(self) -> list[tuple[Run, list[Link]]]:
        """The runs that gave no result, and those that were amended and are no failure now."""
        runs = [
            run
            for run in self.state.runs.values()
            if run.state in ("error", "unknown", "void") or (run.amendments and not self.state.failed(run))
        ]
        return [(run, self.files.links(run.files)) for run in runs[: self._max_rows]]

    @property
    def other_versions(self) -> int:
        return self.status["target"]["done"] - len(self.found.runs)

    @property
    def without_result(self) -> int:
        return sum(
            run.state in ("error", "unknown") and not run.retried_as for run in self.state.runs.values()
        )
