"""All that the page shows of one campaign: its requirements, and the files of its runs."""

import base64
import io
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

import numpy as np
from PIL import Image

from orchestrator.compare.findings import ComparisonFinding
from orchestrator.envelope.findings import EnvelopeFinding
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.columns import Column
from orchestrator.modes.findings import DESCRIBED_KINDS, FailureMode, Findings
from orchestrator.modes.proxy_calibration import CalibrationFinding
from orchestrator.scenarios.signals import Window, feature_of, in_words
from orchestrator.store.location import Location, relative
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.report import text as report_text
from orchestrator.views.report.map import Map, space_map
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
from orchestrator.views.status import status

PICTURE_BYTES = 4_000_000  # in the page, all pictures together
MAX_FILES = 8  # listed for a run
MAX_PICTURES = 3  # shown for a run
_AS_IT_IS, _UNSHRINKABLE, _READABLE = 60_000, 400_000, 50_000_000
_LARGEST = (1400, 700)
_TYPES = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".gif": "gif", ".svg": "svg+xml"}


@dataclass(frozen=True)
class Link:
    name: str
    href: str


@dataclass(frozen=True)
class Picture:
    name: str
    uri: str


def _encoded(file: Path) -> str | None:
    """None for a file that is damaged or too large: its link remains."""
    kind = _TYPES[file.suffix.lower()]
    try:
        if file.stat().st_size > (_UNSHRINKABLE if kind == "svg+xml" else _READABLE):
            return None
        data = file.read_bytes()
        if kind != "svg+xml":
            with Image.open(io.BytesIO(data)) as image:
                image.load()
                if len(data) > (_UNSHRINKABLE if kind == "gif" else _AS_IT_IS):
                    data, kind = _shrunk(image), "jpeg"
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _shrunk(image: Image.Image) -> bytes:
    small, file = image.convert("RGBA"), io.BytesIO()
    small.thumbnail(_LARGEST)
    Image.alpha_composite(Image.new("RGBA", small.size, "white"), small).convert("RGB").save(
        file, "JPEG", quality=80
    )
    return file.getvalue()


class Files:
    """Of one campaign folder. Whoever asks for pictures first gets the room."""

    def __init__(self, snapshot: Snapshot, page: Location, room: int) -> None:
        self._snapshot, self._beside, self._room = snapshot, page.resolve().parent, room
        self._names: dict[str, list[PurePosixPath]] = {}
        self.left_out = 0

    def _kept(self, run: Run) -> list[PurePosixPath]:
        """Pictures first."""
        if run.id not in self._names:
            files = [PurePosixPath(name) for name, size in self._snapshot.files_of(run, 2000) if size]
            self._names[run.id] = sorted(files, key=lambda file: (file.suffix.lower() not in _TYPES, file))
        return self._names[run.id]

    def _link(self, text: str, name: str) -> Link:
        """From outside an object store, it can only name the object."""
        file = self._snapshot.path.resolve() / name
        way = relative(file, self._beside)
        return Link(text, "./" + quote(os.fsencode(way)) if way else quote(os.fsencode(str(file)), safe=":/"))

    def links(self, run: Run) -> list[Link]:
        files = self._kept(run)
        links = [self._link(file.name, str(file)) for file in files[:MAX_FILES]]
        if len(files) > MAX_FILES:
            folder = next(name for name in run.folders if any(file.is_relative_to(name) for file in files))
            links.append(self._link(f"{len(files) - MAX_FILES} more", folder))
        return links

    def pictures(self, run: Run, most: int = MAX_PICTURES) -> list[Picture]:
        pictures = []
        for file in [file for file in self._kept(run) if file.suffix.lower() in _TYPES][:most]:
            path = self._snapshot.storage.files.local(str(file)) if self._room > 0 else None
            uri = _encoded(path) if path else None
            self._room -= len(uri or "")
            if uri and self._room >= 0:
                pictures.append(Picture(file.name, uri))
            else:
                self.left_out += 1
        return pictures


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
    inputs: list[Plot]  # of its worst run
    signals: list[Plot]  # likewise


class Section:
    def __init__(
        self,
        found: Findings,
        title: str,
        key: str,
        files: Files,
        max_rows: int,
        calibrations: Iterable[CalibrationFinding],
    ) -> None:
        self.found, self.title, self.key, self.files = found, title, key, files
        self.campaign, self.state, self.requirement = found.campaign, found.snapshot.state, found.requirement
        self.statements = report_text.statements(found, calibrations)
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
        self.cards = [self._card(mode) for mode in found.modes]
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
        detail, unit = mode.detail, self.found.scenarios.snapshot.campaign.unit
        mildest = int(detail.runs[mode.runs.index(mode.mildest)])
        roles: dict[int, list[str]] = {}
        for place, role in ((mildest, "mildest"), (detail.typical, "most typical"), (detail.worst, "worst")):
            roles.setdefault(place, []).append(role)
        examples = {place: " and ".join(some).capitalize() for place, some in roles.items()}
        named = dict.fromkeys(map(feature_of, detail.rule.names))
        return Card(
            mode,
            [(title, self._row(place, pictures=1)) for place, title in examples.items()],
            ", ".join(f"{name} in {unit(name)}" for name in named if unit(name)),
            None if detail.nearest_pass is None else self._row(detail.nearest_pass, pictures=0),
            input_plots(self.found.snapshot, self.found.runs[detail.worst]),
            signal_plots(self.found, self.found.runs[detail.worst]),
        )

    def other_results(self, run: Run) -> list[tuple[str, float]]:
        metrics = self.state.requirements.named(run.outcome.metrics)
        return [item for item in metrics.items() if item[0] != self.requirement.metric]


class Article:
    """It has a section for each requirement. `key` begins its anchors, which tells it from other campaigns'."""

    def __init__(self, found: CampaignFindings, title: str, key: str, files: Files, max_rows: int) -> None:
        self.found, self.title, self.key, self.files = found, title, key, files
        self.campaign, self.state, self.status = found.campaign, found.snapshot.state, status(found.snapshot)
        self.several = len(found.by_requirement) > 1
        calibrations = found.calibrations.values()
        self.calibrations = [(each, posterior_plots(each), before_and_after(each)) for each in calibrations]
        rows = max(100, max_rows // len(found.by_requirement))
        self.sections = {
            name: Section(
                part,
                title,
                f"{key}r{place}-" if self.several else key,
                files,
                rows,
                () if self.several else calibrations,
            )
            for place, (name, part) in enumerate(found.by_requirement.items(), start=1)
        }
        self.rate = report_text.about_rate(found)
        compares = found.campaign.compare and not self.state.replay
        self.comparison = ComparisonFinding(found.snapshot) if compares else None
        self.candidate_plots = candidate_plots(self.comparison) if self.comparison else []
        self.envelope = EnvelopeFinding(found.snapshot) if self.state.envelopes else None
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
