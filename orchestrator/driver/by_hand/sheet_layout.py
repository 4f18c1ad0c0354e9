"""The run sheet's columns and rows."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from orchestrator.campaign.space import Space
from orchestrator.driver.folder import Folder
from orchestrator.ledger.state import Run
from orchestrator.tables import cells

MAX_SHEET_COLUMNS = 100  # a pool with more, such as an embedding, is named by its row alone
MARK = re.compile(r"\[ref ([0-9a-f]{6})\]", re.IGNORECASE)


def run_mark(folder: Folder, run: Run) -> str:
    """Ties a sheet's row to this folder, this run and its scenario as planned."""
    planned = run.as_planned
    values = {
        name: v if isinstance(v, str) else float(v) for name, v in planned.scenario.items() if _is_scalar(v)
    }
    identity = json.dumps([folder.state.uid, run.id, planned.row, values], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:6]


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | int | float)


class Layout:
    """Which heading each value of a scenario stands under."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.domain = folder, folder.domain
        metric = folder.campaign.failure.metric
        self.pooled = not isinstance(self.domain, Space)
        own = {cells.heading_key(name) for name in ("id", "why", *["row"] * self.pooled)}
        self.metric = f"result.{metric}" if cells.heading_key(metric) in own else metric
        own.add(cells.heading_key(metric))
        keys = [cells.heading_key(name) for name in self.domain.names]
        self.headings = {
            n: f"x.{n}" if key in own else n for n, key in zip(self.domain.names, keys, strict=True)
        }

    @property
    def shown(self) -> list[str]:
        if isinstance(self.domain, Space):
            return self.domain.names
        groups = self.domain.layout.features.values()
        embedded = {column for group in groups if len(group) > 1 for column in group}
        return [name for name in self.domain.choices if name not in embedded][:MAX_SHEET_COLUMNS]


def sheet_rows(folder: Folder, runs: Sequence[Run]) -> Iterator[list[Any]]:
    layout = Layout(folder)
    names, pooled = layout.shown, layout.pooled
    yield ["id", *["row"] * pooled, *(layout.headings[name] for name in names), layout.metric, "why"]
    for run in runs:
        scenario = folder.scenario(run)
        yield [
            run.id,
            *[folder.row_id(run)] * pooled,
            *(scenario.get(name) for name in names),
            None,
            f"{run.reason} [ref {run_mark(folder, run)}]".lstrip(),
        ]
