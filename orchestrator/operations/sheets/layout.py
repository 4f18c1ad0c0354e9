"""The run sheet's columns and rows."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from orchestrator.kinds import KIND
from orchestrator.scenarios.domain import Domain
from orchestrator.store.code_names import coded
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.text import changes_at_the_rig
from orchestrator.tables import cells

MARK = re.compile(r"\[ref ([0-9a-f]{6})\]", re.IGNORECASE)

MAX_SHEET_COLUMNS = 100  # a pool with more, such as an embedding, is named by its row alone


def run_mark(snapshot: Snapshot, run: Run) -> str:
    """Ties a sheet's row to this folder, this run and its scenario as planned."""
    planned = run.as_planned
    scalars = {
        name: value for name, value in planned.scenario.items() if isinstance(value, str | int | float)
    }
    values = {name: value if isinstance(value, str) else float(value) for name, value in scalars.items()}
    identity = json.dumps([snapshot.state.uid, run.id, planned.row, values], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:6]


def shown_names(domain: Domain) -> list[str]:
    """The values that a sheet has columns for."""
    if not domain.rows:
        return domain.names
    names = [name for name in domain.choices if name not in domain.rows.layout.embedded]
    last = [names.pop()] if domain.candidates else []
    return names[:MAX_SHEET_COLUMNS] + last


class Layout:
    """Which heading each value of a scenario stands under."""

    def __init__(self, snapshot: Snapshot) -> None:
        domain = snapshot.domain
        self.own_columns = ["id", "row"] if domain.rows else ["id"]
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
        self.headings = {
            name: f"x.{name}" if cells.heading_key(name) in own else name for name in domain.names
        }


def sheet_rows(snapshot: Snapshot, runs: Sequence[Run]) -> Iterator[list[Any]]:
    layout, names = Layout(snapshot), shown_names(snapshot.domain)
    yield [*layout.own_columns, *(layout.headings[name] for name in names), *layout.result_headings, "why"]
    for before, run in zip([snapshot.state.last_at_the_rig, *runs], runs, strict=False):
        scenario, changes = (
            coded(snapshot.state, snapshot.scenario(run)),
            changes_at_the_rig(snapshot, before, run),
        )
        why = f"FIRST {changes}; {run.reason}" if changes else run.reason
        own = {"id": run.id, "row": snapshot.pool_id(run)}
        yield [
            *(own[name] for name in layout.own_columns),
            *(scenario.get(name) for name in names),
            *[None] * len(layout.result_headings),
            f"{why} [ref {run_mark(snapshot, run)}]".lstrip(),
        ]
