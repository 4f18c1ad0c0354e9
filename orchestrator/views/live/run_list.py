"""A campaign's target runs, filtered, sorted and a page at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import urlencode

from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.live import run_text
from orchestrator.views.live.form import editable_names

PAGE_LENGTH = 100
MAX_PARAMETERS = 12


@dataclass(frozen=True)
class Column:
    key: str  # in the address
    heading: str
    value: Callable[[Run], Any]
    numeric: bool = False


def _columns(snapshot: Snapshot) -> list[Column]:
    state, domain = snapshot.state, snapshot.domain
    places = {run_id: place for place, run_id in enumerate(state.runs)}

    def metric(key: str, run: Run) -> float | None:
        return run.outcome.metrics.get(key) if run.state == "done" else None

    def parameter(name: str, run: Run) -> Any:
        return domain.value(run.stored, name)

    columns = [
        Column("id", "Run", lambda run: places[run.id]),
        Column("verdict", "Verdict", partial(run_text.verdict, state)),
    ]
    for name, key in state.requirements.keys_by_metric.items():
        columns.append(Column(f"metric.{name}", name, partial(metric, key), numeric=True))
    if any(run.outcome.kind for run in state.runs.values()):
        columns.append(Column("kind", "Kind", lambda run: run.outcome.kind or None))
    if domain.rows:
        columns.append(Column("row", "Row", snapshot.pool_id))
    for name in editable_names(snapshot)[:MAX_PARAMETERS]:
        heading = f"{name} ({unit})" if (unit := domain.unit(name)) else name
        columns.append(Column(f"x.{name}", heading, partial(parameter, name), not domain.choices[name]))
    if len({run.version for run in state.runs.values()}) > 1:
        columns.append(Column("version", "Version", lambda run: run.version))
    return [*columns, Column("purpose", "Purpose", lambda run: str(run.purpose))]


class RunList:
    """`query` holds the address's filters, `sort` (a column's key, with `-` for descending) and `page`."""

    def __init__(self, snapshot: Snapshot, query: Mapping[str, str]) -> None:
        self._snapshot, self.query, self.columns = snapshot, dict(query), _columns(snapshot)
        state, runs = snapshot.state, list(snapshot.state.runs.values())
        labels: dict[str, Callable[[Run], list[str]]] = {
            "verdict": lambda run: [run_text.verdict(state, run)],
            "broke": state.broken if len(state.requirements) > 1 else lambda run: [],
            "kind": lambda run: run.outcome.kinds,
            "purpose": lambda run: [str(run.purpose)],
        }
        self.filters = {
            name: sorted({label for run in runs for label in of(run)} | {query.get(name, "")} - {""})
            for name, of in labels.items()
        }
        self.total = len(runs)
        for name, of in labels.items():
            if wanted := query.get(name):
                runs = [run for run in runs if wanted in of(run)]
        if words := query.get("text", "").casefold().split():
            runs = [run for run in runs if all(map(self._text(run).__contains__, words))]
        sort = query.get("sort", "-id")
        self.descending = sort.startswith("-")
        self.sorted_by = next((c for c in self.columns if c.key == sort.removeprefix("-")), self.columns[0])
        self.matching, self.pages = len(runs), max(1, math.ceil(len(runs) / PAGE_LENGTH))
        page = query.get("page", "")[:9]
        self.page = min(max(1, int(page)), self.pages) if page.isdecimal() else 1
        self.runs = self._sorted(runs)[(self.page - 1) * PAGE_LENGTH : self.page * PAGE_LENGTH]

    def _text(self, run: Run) -> str:
        parts = [run.id, run.reason, run.outcome.error, run.outcome.kind, self._snapshot.pool_id(run) or ""]
        parts += [value for value in run.scenario.values() if isinstance(value, str)]
        parts += [each.note for each in run.attachments] + [each.reason for each in run.amendments]
        return " ".join(parts).casefold()

    def _sorted(self, runs: list[Run]) -> list[Run]:
        """Runs with no value stand last, both ways. Choices may mix numbers and texts."""
        values = {run.id: self.sorted_by.value(run) for run in runs}
        known = [run for run in runs if values[run.id] is not None]
        known.sort(key=lambda run: (isinstance(values[run.id], str), values[run.id]), reverse=self.descending)
        return known + [run for run in runs if values[run.id] is None]

    def address(self, **changes: object) -> str:
        kept = {name: self.query.get(name) for name in (*self.filters, "text", "sort")}
        return "runs?" + urlencode({name: value for name, value in (kept | changes).items() if value})

    def address_sorted_by(self, column: Column) -> str:
        return self.address(
            sort=f"-{column.key}" if column is self.sorted_by and not self.descending else column.key
        )
