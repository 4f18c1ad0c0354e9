"""Reading what an operator typed. Numbers are read as in a run sheet's cell."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from orchestrator.domain import Scenario
from orchestrator.errors import InputError
from orchestrator.ledger.run import Run
from orchestrator.operations.as_run import BadValue, editable_names, typed_over
from orchestrator.operations.attaching import Upload
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.tables import cells

MAX_NAME = 60
MAX_TEXT = 4000


class FieldError(InputError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


@dataclass(frozen=True)
class Form:
    """A metric's field is `metric.NAME`, and a parameter's `x.NAME`, as in the export."""

    fields: Mapping[str, str]
    files: Sequence[Upload] = ()  # only to be kept
    log: Path | None = None  # to be judged, and kept

    def text(self, field: str) -> str:
        text = self.fields.get(field, "").replace("\r\n", "\n").strip()
        if len(text) > MAX_TEXT:
            raise FieldError(
                field, f"A text may have {MAX_TEXT:,} characters. Attach a longer one as a file."
            )
        return text

    @property
    def operator(self) -> str:
        name = unicodedata.normalize("NFC", " ".join(self.text("operator").split()))
        if not 0 < len(name) <= MAX_NAME or cells.CONTROL.search(name):
            raise FieldError(
                "operator", f"Give your name, in up to {MAX_NAME} letters. It goes on the record."
            )
        return name

    def values(self, snapshot: Snapshot) -> dict[str, float]:
        """The metrics that were filled in, by name."""
        values = {}
        for name in snapshot.state.requirements.keys_by_metric:
            if text := self.text(field := f"metric.{name}"):
                try:
                    values[name] = cells.as_result(text, cells.NumberStyle())
                except ValueError as problem:
                    raise FieldError(field, f"{name}: {problem}.") from None
        return values

    def emptied(self, snapshot: Snapshot) -> list[str]:
        """The metrics whose fields were sent with nothing in them."""
        fields = {name: f"metric.{name}" for name in snapshot.state.requirements.keys_by_metric}
        return [name for name, field in fields.items() if field in self.fields and not self.text(field)]

    def scenario(self, snapshot: Snapshot, run: Run) -> Scenario:
        """As it was really run. What the form leaves out is as in `run`."""
        texts = {
            name: self.text(f"x.{name}") for name in editable_names(snapshot) if f"x.{name}" in self.fields
        }
        try:
            return typed_over(snapshot, snapshot.scenario(run), texts)
        except BadValue as error:
            raise FieldError(f"x.{error.name}", str(error)) from None
