"""Knowing scenarios again: in a domain that has changed since a folder recorded it, and by their values alone."""

import ast
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from orchestrator.formatting import counted
from orchestrator.scenarios.domain import Bools, Domain, Points, Scenario, Stored
from orchestrator.scenarios.rows import Rows
from orchestrator.scenarios.space import Space
from orchestrator.tables import cells


def conflict(old: Domain, new: Domain, *, features_only: bool = False) -> str | None:
    """Why the scenarios that were recorded under `old` would now be other ones. A pool's blank may be filled in."""
    if isinstance(old, Space) and isinstance(new, Space):
        name = new.newly_present(old)
        return name and f"the folder's scenarios have a value of {name} only when {old.scale(name).when}"
    assert old.rows and new.rows
    before, after = old.rows.layout, new.rows.layout
    if len(old.rows.table) != len(new.rows.table):
        return f"the folder's pool has {len(old.rows.table)} rows, not {len(new.rows.table)}"
    if (before.id, before.features) != (after.id, after.features):
        return f"the folder's pool has the id {before.id!r} and the features {', '.join(before.features)}"
    names = [*old.feature_columns, before.id or ""] if features_only else new.rows.table.column_names
    for name, row, was, now in _changed_cells(old.rows, new.rows, names):
        if was is not None and not _was_retyped(was, now):
            return f"in the folder's pool, {name} of scenario {row} is {was!r:.60}, not {now!r:.60}"
    return None


def has_same_rows(old: Domain, new: Domain) -> bool:
    """Whether a stored scenario means the same in both. In spaces it does."""
    return not new.rows or conflict(old, new, features_only=True) is None


def allows_other_rows(old: Domain, new: Domain) -> bool:
    """A pool may, under the same campaign, since its file can have constraints of its own."""
    return bool(old.rows and new.rows and not np.array_equal(old.rows.allowed, new.rows.allowed))


def pool_changes(old: Domain, new: Domain, *, same_constraints: bool) -> list[str]:
    """Those that the campaign's keys don't show."""
    if not (old.rows and new.rows):
        return []
    before, after = old.rows.table.column_names, new.rows.table.column_names
    changed = {(n, _was_retyped(was, now)) for n, _, was, now in _changed_cells(old.rows, new.rows, after)}
    columns = {
        "columns added": [name for name in after if name not in before],
        "columns removed": [name for name in before if name not in after],
        "blanks filled in": [name for name in after if (name, False) in changed],
        "now given as the file spells them, unlike in earlier runs": [
            name for name in after if (name, True) in changed
        ],
    }
    changes = [f"pool: {what}: {', '.join(names)}" for what, names in columns.items() if names]
    if same_constraints and allows_other_rows(old, new):
        changes.append(f"pool: the constraints now allow {counted(int(new.rows.allowed.sum()), 'row')}")
    return changes


def _changed_cells(old: Rows, new: Rows, names: Iterable[str]) -> Iterator[tuple[str, int, Any, Any]]:
    for name in sorted({*old.table.column_names} & {*new.table.column_names} & {*names}):
        if not old.table[name].equals(new.table[name]):
            pairs = zip(old.table[name].to_pylist(), new.table[name].to_pylist(), strict=True)
            for row, (was, now) in enumerate(pairs, 1):
                if was != now and repr(was) != repr(now):  # a list may hold NaN
                    yield name, row, was, now


def _was_retyped(was: Any, now: Any) -> bool:
    """Whether version 0.1.0 read this text as that value: 1.10 as 1.1, say."""
    if not isinstance(now, str):
        return False
    if isinstance(was, int | float):
        return cells.number_or_nan(now) == was
    if was is None:
        return cells.is_missing(now)
    if was == cells.as_text(cells.unguard(now)):
        return True
    try:
        if isinstance(was, list):
            return was == [float(item) for item in json.loads(now)]
        return was.startswith(("[", "{")) and bool(ast.literal_eval(was) == json.loads(now))
    except (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, MemoryError):
        return False


def present_names(domain: Domain, scenario: Scenario) -> list[str]:
    """The names that a scenario with these values should have. Only a space has parameters that may be absent."""
    return domain.present(scenario) if isinstance(domain, Space) else list(scenario)


def absent_where(domain: Domain, columns: Mapping[str, np.ndarray]) -> dict[str, Bools]:
    """The same for many scenarios: where each parameter with a `when` should be absent."""
    return domain.absent(columns) if isinstance(domain, Space) else {}


def as_rows(domain: Domain, scenarios: Sequence[Scenario]) -> list[Stored]:
    """Each as the row that its features name, perhaps with fewer digits, or else as its values."""
    if not (domain.rows and scenarios):
        return [(scenario, None) for scenario in scenarios]
    names, table = domain.feature_columns, domain.rows.table
    every_row = Points.at(domain.encode({}, np.arange(len(table))).x)
    exact = {identity: row for row, identity in enumerate(every_row.identities().tolist())}
    wanted = domain.encode({name: [scenario[name] for scenario in scenarios] for name in names})
    rows = [exact.get(identity) for identity in wanted.identities().tolist()]
    if missing := [index for index, row in enumerate(rows) if row is None]:
        distinct = list(exact.values())
        known = list(zip(*table.select(names).take(distinct).to_pydict().values(), strict=True))
        given = [tuple(scenarios[index][name] for name in names) for index in missing]
        for index, alike in zip(missing, cells.twins(given, known), strict=True):
            rows[index] = distinct[alike[0]] if len(alike) == 1 else None
    return [(each, None) if row is None else ({}, row) for each, row in zip(scenarios, rows, strict=True)]


def in_other_pool(old: Domain, stored: Sequence[Stored], new: Domain) -> list[Stored]:
    """A row is known by its features, and by its id where both pools have ids. Others keep their values alone."""
    scenarios = [old.values(each, new.feature_columns) for each in stored]
    if not (old.rows and new.rows and old.rows.layout.id and new.rows.layout.id):
        return as_rows(new, scenarios)
    by_id = {(pool_id, row % new.rows.copies): row for row, pool_id in enumerate(new.rows.ids)}
    named = [
        None if row is None else by_id.get((old.rows.ids[row], row % old.rows.copies)) for _, row in stored
    ]
    return [
        ({}, row) if row is not None and new.rows.values(row, each) == each else (each, None)
        for row, each in zip(named, scenarios, strict=True)
    ]
