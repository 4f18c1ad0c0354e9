"""What may change between two runs of a campaign, and how each change is told."""

import ast
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from orchestrator.campaign.model import Campaign
from orchestrator.tables import cells

if TYPE_CHECKING:
    from orchestrator.campaign.pool import Pool

# A change to these may mean that another system is under test.
BUILD_KEYS = ("python", "command", "options", "interpreter", "runtime_env", "scorer")


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def is_secret(key: str) -> bool:
    """Environment variables may hold secrets, so their values stay out of the report and MLflow."""
    return ".env_vars." in key


def describe_changes(old: Campaign, new: Campaign) -> list[str]:
    before, after = flatten(old.as_table()), flatten(new.as_table())

    def shown(table: dict[str, Any], key: str) -> str:
        return "unset" if key not in table else "(not shown)" if is_secret(key) else repr(table[key])

    return [
        f"{key}: {shown(before, key)} -> {shown(after, key)}"
        for key in before | after
        if before.get(key) != after.get(key)
    ]


def refusals(old: Campaign, new: Campaign) -> Iterator[tuple[str, str]]:
    """Each key whose change would make the recorded results mean something else, with the reason."""
    if old.seed != new.seed:
        yield "seed", f"the folder's runs were drawn with seed {old.seed}"
    if old.failure.metric != new.failure.metric:
        yield "failure.metric", f"the folder's scores measure {old.failure.metric!r}"
    if bool(old.space) != bool(new.space):
        yield "", f"the folder's scenarios come from a {'space' if old.space else 'pool'}"
    if old.space and new.space:
        if set(old.space) != set(new.space):
            yield "space", f"the folder's scenarios have the parameters {', '.join(old.space)}"
        for name in old.space.keys() & new.space.keys():
            was, now = old.space[name], new.space[name]
            if bool(was.choices) != bool(now.choices):
                yield f"space.{name}", f"the folder records it as a {'choice' if was.choices else 'number'}"
            if was.unit and now.unit and was.unit != now.unit:
                yield f"space.{name}", f"the folder records it in {was.unit}"
    for name in old.systems.keys() & new.systems.keys():
        before, after = old.systems[name], new.systems[name]
        if before.column and before.column != after.column and after.counts(before.version):
            yield f"{new.key_of(name)}.column", f"the folder's results come from the column {before.column!r}"


def cautions(old: Campaign, new: Campaign, with_results: Iterable[str]) -> Iterator[str]:
    """What the user must know about how these systems' old results are treated from now on."""
    for name in sorted(old.systems.keys() & new.systems.keys() & {*with_results}):
        before, after, key = old.systems[name], new.systems[name], new.key_of(name)
        if not after.counts(before.version):
            yield (
                f"Results of {key} version {before.version!r} stay on record and keep their share of the budget, "
                f"but are no longer learned from or counted as failures. "
                f'To keep using them, set {key}.compatible = ["{before.version}"].'
            )
        elif before.version == after.version and any(
            getattr(before, k, None) != getattr(after, k, None) for k in BUILD_KEYS
        ):
            yield (
                f"The {key} is called differently but its version is the same, so old and new results are "
                f"used together. If it is another build, set {key}.version."
            )


def redraws(old: Campaign, new: Campaign) -> bool:
    """Whether random scenarios now come from another distribution."""

    def bounds(campaign: Campaign) -> Any:
        return [(name, spec.model_dump(exclude={"unit"})) for name, spec in (campaign.space or {}).items()]

    return bounds(old) != bounds(new) or old.constraints != new.constraints


def _changed_cells(old: "Pool", new: "Pool", names: Iterable[str]) -> Iterator[tuple[str, int, Any, Any]]:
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


def pool_refusal(old: "Pool", new: "Pool", names: Iterable[str]) -> str | None:
    """Why the new pool's rows are not the old ones, going by these columns. A blank may be filled in."""
    if len(old.table) != len(new.table):
        return f"the folder's pool has {len(old.table)} rows, not {len(new.table)}"
    if (old.layout.id, old.layout.features) != (new.layout.id, new.layout.features):
        return f"the folder's pool has the id {old.layout.id!r} and the features {', '.join(old.layout.features)}"
    for name, row, was, now in _changed_cells(old, new, names):
        if was is not None and not _was_retyped(was, now):
            return f"in the folder's pool, {name} of scenario {row} is {was!r:.60}, not {now!r:.60}"
    return None


def describe_pool_changes(old: "Pool", new: "Pool") -> list[str]:
    before, after = old.table.column_names, new.table.column_names
    changed = {(name, _was_retyped(was, now)) for name, _, was, now in _changed_cells(old, new, after)}
    columns = {
        "columns added": [name for name in after if name not in before],
        "columns removed": [name for name in before if name not in after],
        "blanks filled in": [name for name in after if (name, False) in changed],
        "now given as the file spells them, unlike in earlier runs": [
            name for name in after if (name, True) in changed
        ],
    }
    return [f"pool: {what}: {', '.join(names)}" for what, names in columns.items() if names]
