"""Reading the values that a person really ran, as they typed them."""

from collections.abc import Mapping
from typing import Any

from orchestrator.domain import Domain, Scenario
from orchestrator.errors import InputError, suggest
from orchestrator.operations.sheets.layout import Layout
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.tables import cells


class BadValue(InputError):
    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


def editable_names(snapshot: Snapshot) -> list[str]:
    """The values that may be typed over, as on a run sheet."""
    features = set(snapshot.domain.feature_columns)
    return [name for name in Layout(snapshot).shown if name in features]


def _value(domain: Domain, name: str, text: str, shown: Any) -> Any:
    """None for one that was left empty."""
    if text == cells.as_text(shown):
        return shown
    choices = {cells.as_text(choice): choice for choice in domain.choices[name] or ()}
    if not text or text in choices:
        return choices.get(text)
    if choices:
        raise BadValue(name, f"{name}: {text!r:.60} is none of its choices. {suggest(text, choices)}")
    try:
        return domain.typed(name, cells.as_number(text, cells.NumberStyle()))
    except ValueError as problem:
        raise BadValue(name, f"{name}: {problem}.") from None


def typed_over(snapshot: Snapshot, shown: Scenario, texts: Mapping[str, str]) -> Scenario:
    """The scenario `shown`, with the texts in place of its values."""
    domain, editable = snapshot.domain, editable_names(snapshot)
    for name in texts.keys() - editable:
        raise BadValue(
            name, f"A scenario has no value {name!r} that can be changed. {suggest(name, editable)}"
        )
    typed = {name: _value(domain, name, text, shown.get(name)) for name, text in texts.items()}
    edits = {name: value for name, value in typed.items() if value != shown.get(name)}
    if not edits:
        return shown
    values = shown | edits
    present = domain.present(values)
    for name in editable:
        when = domain.conditional.get(name)
        if values.get(name) is None and name in present:
            raise BadValue(name, f"{name} needs a value{f', since {when}' if when else ''}.")
        if edits.get(name) is not None and name not in present:
            raise BadValue(name, f"{name} has a value only when {when}. Empty it.")
    return {name: values[name] for name in present}
