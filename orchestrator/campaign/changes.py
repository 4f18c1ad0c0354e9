"""What may change between two runs of a campaign, and how each change is told."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from orchestrator.campaign.model import TARGET, Campaign
from orchestrator.scenarios.parameters import Parameter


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


def _shape(parameter: Parameter) -> str:
    if not parameter.points:
        return "one value, and no signal"
    return f"a {parameter.interpolation or 'linear'} signal of {parameter.points} points in {parameter.duration!r} s"


def refusals(old: Campaign, new: Campaign, recorded: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each key whose change would make the recorded results mean something else, with the reason.

    `recorded` names the metrics that any target run has given.
    """
    if old.seed != new.seed:
        yield "seed", f"the folder's runs were drawn with seed {old.seed}"
    if (
        old.failure
        and new.failure
        and new.failure.key not in (old.failure.key, *recorded)
        and not new.failure.holds
    ):
        yield "failure.metric", f"the folder's scores measure {old.failure.metric!r}"
    if old.candidates != new.candidates:
        yield "compare.candidates", f"the folder compares {', '.join(old.candidates) or 'no candidates'}"
    if bool(old.space) != bool(new.space):
        yield "", f"the folder's scenarios come from a {old.domain_key}"
    if old.space and new.space:
        if set(old.space) != set(new.space):
            yield "space", f"the folder's scenarios have the parameters {', '.join(old.space)}"
        for name in old.space.keys() & new.space.keys():
            was, now = old.space[name], new.space[name]
            if bool(was.choices) != bool(now.choices):
                kind, fixed = (
                    ("choice", "a single choice") if was.choices else ("number", "`low` and `high` one value")
                )
                yield f"space.{name}", f"the folder records it as a {kind} (to hold it fixed, give {fixed})"
            if _shape(was) != _shape(now):
                yield f"space.{name}", f"the folder records it as {_shape(was)}"
            if was.unit and now.unit and was.unit != now.unit:
                yield f"space.{name}", f"the folder records it in {was.unit}"
    for name in old.systems.keys() & new.systems.keys():
        before, after = old.systems[name], new.systems[name]
        for key, was in (before.calibrate or {}).items() if after.counts(before.version) else ():
            if (now := (after.calibrate or {}).get(key, was)).unit and was.unit not in ("", now.unit):
                yield f"{new.key_of(name)}.calibrate.{key}", f"the folder records it in {was.unit}"
        was_read, now_read = old.result_columns(before), new.result_columns(after)
        for metric, column in was_read.items() if after.counts(before.version) else ():
            if now_read.get(metric, column) != column or not now_read:
                key = "columns" if after.columns else "column"
                yield f"{new.key_of(name)}.{key}", f"the folder's results come from the column {column!r}"


def cautions(old: Campaign, new: Campaign, with_results: Iterable[str]) -> Iterator[str]:
    """What the user must know about how these systems' old results are treated from now on."""
    for name in sorted(old.systems.keys() & new.systems.keys() & {*with_results}):
        before, after, key = old.systems[name], new.systems[name], new.key_of(name)
        if not after.counts(before.version):
            use = (
                "only guide the search, and are no longer"
                if name == TARGET
                else "are no longer learned from or"
            )
            yield (
                f"Results of {key} version {before.version!r} stay on record and keep their share of the budget, "
                f"but {use} counted as failures. "
                f'To keep using them, set {key}.compatible = ["{before.version}"].'
            )
        elif set(before.calibrate or ()) != set(after.calibrate or ()):
            yield (
                f"The {key} is now given other values to calibrate. Its runs so far stay on record and keep their "
                f"share of the budget, but are no longer learned from. Raise {key}.runs to make up for them."
            )


def redraws(old: Campaign, new: Campaign) -> bool:
    """Whether random scenarios now come from another distribution."""

    def bounds(campaign: Campaign) -> Any:
        space = campaign.space or {}
        return [
            (name, spec.model_dump(exclude={"unit", "nominal", "changeover"})) for name, spec in space.items()
        ]

    def rows(campaign: Campaign) -> Any:
        return campaign.pool and (campaign.pool.weight, campaign.pool.duplicates == "merge")

    return bounds(old) != bounds(new) or rows(old) != rows(new) or old.constraints != new.constraints
