"""Runs in words, for the pages: where each stands, what happened to it, and the list of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import urlencode

from orchestrator.operations.edits import editable_names
from orchestrator.scenarios.domain import CANDIDATE, Scenario
from orchestrator.store import events
from orchestrator.store.code_names import code_names, coded, is_blind
from orchestrator.store.folder import Step
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.tables.cells import as_text


def verdict(state: State, run: Run) -> str:
    """One word or two. A result that breaks nothing but can't be judged in full is no pass."""
    if run.state == "done":
        return {True: "failed", False: "passed", None: "not judged"}[state.failed(run)]
    return "held" if state.held(run) else run.state


def _values(state: State, metrics: Mapping[str, float], kind: str | None = None) -> str:
    named = state.requirements.named(metrics)
    parts = [f"{name} = {named[name]:.15g}" for name in state.requirements.keys_by_metric if name in named]
    return ", ".join([*parts, f"kind {kind}"] if kind else parts)


def _scenario(scenario: Scenario) -> str:
    values = [f"{name} = {as_text(value)}" for name, value in scenario.items()]
    return f"{', '.join(values[:20])}{', …' if len(values) > 20 else ''}"


def _amendment(state: State, event: events.Amended) -> str:
    parts = [_values(state, event.metrics or {}, event.kind)]
    parts += [f"no {name}" for name, key in state.requirements.keys_by_metric.items() if key in event.removed]
    if event.trace:
        parts.append("a new log")
    if event.scenario is not None:
        parts.append(f"a run with {_scenario(event.scenario) or 'the proposed values'}")
    return ", ".join(filter(None, parts)) or "no kind"


def outcome(state: State, run: Run) -> str:
    if run.state == "done":
        return _values(state, run.outcome.metrics, run.outcome.kind)
    return run.outcome.error if run.state in ("error", "unknown") else ""


def step(state: State, event: events.Event) -> str:
    match event:
        case events.Proposed():
            return "Imported" if event.purpose == "imported" else "Proposed"
        case events.Handed():
            return "Taken" if event.to else "Put on a run sheet"
        case events.Released():
            return "Cut off, and pending again"
        case events.Lost():
            return f"Cut off: {event.cause}"
        case events.Edited():
            return f"Run with other values: {_scenario(event.scenario)}"
        case events.Finished() | events.Rescored() if event.outcome.error:
            return f"Error: {event.outcome.error}"
        case events.Finished() | events.Rescored():
            what = "Result" if isinstance(event, events.Finished) else "Result completed"
            return f"{what}: {_values(state, event.outcome.metrics, event.outcome.kind)}"
        case events.Amended(metrics=None):
            return f"Made void: {event.reason}"
        case events.Amended():
            return f"Amended to {_amendment(state, event)}: {event.reason}"
        case events.Attached():
            return f"Note: {event.note}" if event.note else f"Attached {event.file.rpartition('/')[2]}"
    return event.name.capitalize()


def standing(state: State, run: Run, steps: Sequence[Step]) -> str:
    """For an operator whose page is out of date: what last happened to the run, and who did it."""
    last = next((each for each in reversed(steps) if not isinstance(each.event, events.Attached)), None)
    if last is None or isinstance(last.event, events.Proposed):
        return f"{run.id} is {run.state}."
    return (
        f"Meanwhile {run.id} has changed. {step(state, last.event)} (by {last.by}, at {last.at[11:16]} UTC)."
    )


# A campaign's target runs, filtered, sorted and a page at a time.


PAGE_LENGTH = 100
MAX_PARAMETERS = 12
IN_VIEW = 3  # parameters that stand before the metrics, if they matter


@dataclass(frozen=True)
class Column:
    key: str  # in the address
    heading: str
    value: Callable[[Run], Any]
    numeric: bool = False


def _columns(snapshot: Snapshot, matters: Sequence[str]) -> list[Column]:
    state, domain = snapshot.state, snapshot.domain
    places = {run_id: place for place, run_id in enumerate(state.runs)}

    def metric(key: str, run: Run) -> float | None:
        return run.outcome.metrics.get(key) if run.state == "done" else None

    def parameter(name: str, run: Run) -> Any:
        return domain.values(run.stored, [name])[name]

    columns = [
        Column("id", "Run", lambda run: places[run.id]),
        Column("verdict", "Verdict", partial(verdict, state)),
    ]
    if len(state.requirements) > 1:
        columns.append(Column("broke", "Broke", lambda run: ", ".join(state.broken(run)) or None))
    own = editable_names(domain)
    first = [name for name in matters if name in own]
    shown = [*first, *(name for name in own if name not in first)][:MAX_PARAMETERS]
    parameters = [
        Column(
            f"x.{n}",
            f"{n} ({unit})" if (unit := snapshot.campaign.unit(n)) else n,
            partial(parameter, n),
            not domain.choices[n],
        )
        for n in shown
    ]
    leading = min(len(first), IN_VIEW)
    columns += parameters[:leading]
    for name, key in state.requirements.keys_by_metric.items():
        columns.append(Column(f"metric.{name}", name, partial(metric, key), numeric=True))
    if any(run.outcome.kind for run in state.runs.values()):
        columns.append(Column("kind", "Kind", lambda run: run.outcome.kind or None))
    if domain.rows:
        columns.append(Column("row", "Row", snapshot.pool_id))
    if domain.candidates:
        names = code_names(state) if is_blind(state) else {name: name for name in domain.candidates}
        columns.append(Column("x.candidate", "Candidate", lambda run: names.get(parameter(CANDIDATE, run))))
    columns += parameters[leading:]
    if len({run.version for run in state.runs.values()}) > 1:
        columns.append(Column("version", "Version", lambda run: run.version))
    return [*columns, Column("purpose", "Purpose", lambda run: str(run.purpose))]


class RunList:
    """`query` holds the address's filters, `sort` (a column's key, with `-` for descending) and `page`."""

    def __init__(self, snapshot: Snapshot, query: Mapping[str, str], matters: Sequence[str] = ()) -> None:
        self._snapshot, self.query, self.columns = snapshot, dict(query), _columns(snapshot, matters)
        state, runs = snapshot.state, list(snapshot.state.runs.values())
        labels: dict[str, Callable[[Run], list[str]]] = {
            "verdict": lambda run: [verdict(state, run)],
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
        scenario = (
            coded(self._snapshot.state, run.scenario) if is_blind(self._snapshot.state) else run.scenario
        )
        parts += [value for value in scenario.values() if isinstance(value, str)]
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
