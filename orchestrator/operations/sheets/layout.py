"""The run sheet's columns and rows."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from orchestrator.kinds import KIND
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables import cells

MARK = re.compile(r"\[ref ([0-9a-f]{6})\]", re.IGNORECASE)

MAX_SHEET_COLUMNS = 100  # a pool with more, such as an embedding, is named by its row alone


def run_mark(snapshot: Snapshot, run: Run) -> str:
    """Ties a sheet's row to this folder, this run and its scenario as planned."""
    planned = run.as_planned
    values = {
        name: v if isinstance(v, str) else float(v) for name, v in planned.scenario.items() if _is_scalar(v)
    }
    identity = json.dumps([snapshot.state.uid, run.id, planned.row, values], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:6]


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | int | float)


class Layout:
    """Which heading each value of a scenario stands under."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.domain = snapshot, snapshot.domain
        self.own_columns = ["id", "row"] if self.domain.rows else ["id"]
        own = {cells.heading_key(name) for name in (*self.own_columns, "why")}
        self.metrics = {
            name: f"result.{name}" if cells.heading_key(name) in own else name
            for name in snapshot.state.requirements.keys_by_metric
        }
        """The heading of each value that is asked for, by its metric's name."""
        self.result_headings = list(self.metrics.values())
        if snapshot.campaign.requirements and KIND not in self.metrics:
            self.result_headings.append(KIND)
        own |= set(map(cells.heading_key, [*self.metrics, *self.result_headings]))
        keys = [cells.heading_key(name) for name in self.domain.names]
        self.headings = {
            n: f"x.{n}" if key in own else n for n, key in zip(self.domain.names, keys, strict=True)
        }

    @cached_property
    def shown(self) -> list[str]:
        if not (rows := self.domain.rows):
            return self.domain.names
        embedded = rows.layout.embedded
        return [name for name in self.domain.choices if name not in embedded][:MAX_SHEET_COLUMNS]


def sheet_rows(snapshot: Snapshot, runs: Sequence[Run]) -> Iterator[list[Any]]:
    layout = Layout(snapshot)
    names = layout.shown
    yield [*layout.own_columns, *(layout.headings[name] for name in names), *layout.result_headings, "why"]
    for run in runs:
        scenario = snapshot.scenario(run)
        own = {"id": run.id, "row": snapshot.pool_id(run)}
        yield [
            *(own[name] for name in layout.own_columns),
            *(scenario.get(name) for name in names),
            *[None] * len(layout.result_headings),
            f"{run.reason} [ref {run_mark(snapshot, run)}]".lstrip(),
        ]
