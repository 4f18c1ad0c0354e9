"""All that the page shows of one requirement."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.findings.findings import FailureMode, Findings
from orchestrator.ledger.run import Run
from orchestrator.report import report_text
from orchestrator.report.files import MAX_PICTURES, Files, Link, Picture
from orchestrator.report.plots.agreement import agreement
from orchestrator.report.plots.discovery import discovery
from orchestrator.report.plots.signals import signal_plots
from orchestrator.report.plots.space_map import Map, space_map
from orchestrator.report.plots.style import Plot

MAX_ROWS = 1000
MAX_CARDS = 12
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
    outside: int  # of its failures, beyond the rule
    borrowed: int  # failures within the rule that belong to other modes
    nearest_pass: Row | None
    signals: list[Plot]  # of its worst run


class Section:
    def __init__(self, found: Findings, title: str, key: str, files: Files, max_rows: int) -> None:
        self.found, self.title, self.key, self.files = found, title, key, files
        self.campaign, self.state, self.requirement = found.campaign, found.snapshot.state, found.requirement
        self.statements = report_text.statements(found)
        self.factors = found.factors[:MAX_VALUES]
        columns = found.scenarios.descriptive
        named = {name for mode in found.modes for name in mode.detail.rule.names}
        shown = {column.name for column in sorted(columns, key=lambda c: c.name not in named)[:MAX_VALUES]}
        self.columns = [column for column in columns if column.name in shown]
        self._mode_of = {place: mode.number for mode in found.modes for place in mode.detail.runs.tolist()}
        self.cards = [self._card(mode) for mode in found.modes[:MAX_CARDS]]
        shared = [mode for mode in found.modes if mode.share is not None]
        self.modes_by_share = sorted(shared, key=lambda mode: -(mode.share or 0))
        worst_first = np.argsort(-found.severity, kind="stable")
        self.failures = [
            self._row(place) for place in worst_first[found.failed[worst_first]][:max_rows].tolist()
        ]
        self.discovery = discovery(found) if found.failed.any() else []
        self.map = space_map(found) if found.runs else Map([], False)
        self.agreements = {p.name: agreement(found, p) for p in found.proxies if p.trust.pairs}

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

    def _card(self, mode: FailureMode) -> Card:
        detail, unit = mode.detail, self.found.scenarios.domain.unit
        mildest = int(detail.runs[mode.runs.index(mode.mildest)])
        roles: dict[int, list[str]] = {}
        for place, role in ((mildest, "mildest"), (detail.typical, "most typical"), (detail.worst, "worst")):
            roles.setdefault(place, []).append(role)
        examples = {place: " and ".join(some).capitalize() for place, some in roles.items()}
        if len(mode.runs) == 1:
            examples = {detail.worst: "The run"}
        return Card(
            mode,
            [(title, self._row(place, pictures=1)) for place, title in examples.items()],
            ", ".join(f"{name} in {unit(name)}" for name in detail.rule.names if unit(name)),
            len(np.setdiff1d(detail.runs, detail.matching)),
            detail.failing - len(np.intersect1d(detail.runs, detail.matching)),
            None if detail.nearest_pass is None else self._row(detail.nearest_pass, pictures=0),
            signal_plots(self.found, self.found.runs[detail.worst]),
        )

    def other_results(self, run: Run) -> list[tuple[str, float]]:
        metrics = self.state.requirements.named(run.outcome.metrics)
        return [item for item in metrics.items() if item[0] != self.requirement.metric]
