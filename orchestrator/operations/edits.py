"""The scenario that a person really ran: values from a sheet, a form, a flag or Python, over the planned ones."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from actors.host.outcomes import as_float
from orchestrator.errors import InputError, suggest
from orchestrator.operations.sheets.layout import shown_names
from orchestrator.scenarios.domain import CANDIDATE, Domain, Scenario
from orchestrator.scenarios.matching import present_names
from orchestrator.tables import cells


class BadValue(InputError):
    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


def with_edits(domain: Domain, recorded: Scenario, values: Mapping[str, Any]) -> Scenario:
    """The scenario with `values` in place of its own, less the parameters whose `when` then fails.

    None stands for a value that was emptied.
    """
    edits = {name: value for name, value in values.items() if value != recorded.get(name)}
    merged = recorded | edits
    present = present_names(domain, merged)
    for name in [*edits, *(name for name in present if domain.scale(name).when)]:
        when = domain.scale(name).when
        if name in present and merged.get(name) is None:
            raise BadValue(name, f"{name} needs a value{f', since {when}' if when else ''}. Fill it in.")
        if name not in present and edits.get(name) is not None:
            raise BadValue(name, f"{name} has a value only when {when}. Empty it, or correct the others.")
    return {name: merged[name] for name in present}


def _require_editable(names: Iterable[str], editable: Collection[str]) -> None:
    for name in names:
        if name not in editable:
            problem = f"A scenario has no value {name!r} that can be changed"
            raise BadValue(name, f"{problem}. {suggest(name, editable)}")


def editable_names(domain: Domain) -> list[str]:
    """The values that may be typed over, as on a run sheet. A candidate is not among them."""
    features = set(domain.feature_columns) - ({CANDIDATE} if domain.candidates else set())
    return [name for name in shown_names(domain) if name in features]


def _typed(domain: Domain, name: str, text: str, shown: Any) -> Any:
    """None for one that was left empty."""
    if text == cells.as_text(shown):
        return shown
    choices = {cells.as_text(choice): choice for choice in domain.choices[name] or ()}
    if not text or text in choices:
        return choices.get(text)
    if choices:
        raise BadValue(name, f"{name}: {text!r:.60} is none of its choices. {suggest(text, choices)}")
    try:
        return domain.scale(name).typed(cells.as_number(text, cells.NumberStyle()))
    except ValueError as problem:
        raise BadValue(name, f"{name}: {problem}.") from None


def typed_over(domain: Domain, shown: Scenario, texts: Mapping[str, str]) -> Scenario:
    """The scenario `shown`, with the texts in place of its values."""
    _require_editable(texts, editable_names(domain))
    typed = {name: _typed(domain, name, text, shown.get(name)) for name, text in texts.items()}
    is_edited = any(value != shown.get(name) for name, value in typed.items())
    return with_edits(domain, shown, typed) if is_edited else shown


def _checked(domain: Domain, name: str, value: Any) -> Any:
    if value is None and domain.scale(name).when:
        return None
    if choices := domain.choices[name]:
        if value not in choices:
            raise BadValue(
                name, f"{value!r} is no choice of {name}. {suggest(str(value), map(str, choices))}"
            )
        return value
    number = as_float(value)
    if number is None or not math.isfinite(number):
        raise BadValue(name, f"{name} is a number, and {value!r} is none.")
    try:
        return domain.scale(name).typed(number)
    except ValueError as problem:
        raise BadValue(name, f"{name}: {problem}.") from None


def given_over(domain: Domain, recorded: Scenario, values: Mapping[str, Any]) -> Scenario:
    """The scenario `recorded`, with values from Python in place of its own."""
    changed = {name: value for name, value in values.items() if value != recorded.get(name)}
    _require_editable(changed, domain.choices)
    checked = {name: _checked(domain, name, value) for name, value in changed.items()}
    return with_edits(domain, recorded, checked) if checked else recorded
