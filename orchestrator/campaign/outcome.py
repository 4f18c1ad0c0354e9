"""What a run gave."""

import math
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainSerializer

from actors.host.messages import Result
from actors.infinity import INFINITIES, with_infinity_spelled
from actors.protocol import RawOutcome
from orchestrator.kinds import split_kinds
from orchestrator.scenarios.section import Section


def _encodable(text: object) -> object:
    """An argument or a file's name may be no UTF-8, and no view could ever show it."""
    return text.encode("utf-8", "replace").decode() if isinstance(text, str) else text


Text = Annotated[str, BeforeValidator(_encodable)]
TraceFile = Annotated[str, Field(pattern=r"^(traces/[\w-][\w.-]*)?$")]


def _as_metric(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        raise ValueError("NaN is no value")
    return INFINITIES.get(value, value) if isinstance(value, str) else value


Metric = Annotated[
    float, Field(allow_inf_nan=True), BeforeValidator(_as_metric), PlainSerializer(with_infinity_spelled)
]
"""A number that a system gave. It may be infinite."""


class Outcome(Section):
    """With an error, a run is never a failure or a pass, whatever else it gave."""

    metrics: dict[Text, Metric] = {}
    """Every number that the system gave, in the user's units and sign; and each formula's robustness."""
    kind: Text = ""
    """The system's own words for what went wrong, joined by `+`."""
    trace: TraceFile = ""
    """The file that holds its time series, relative to the campaign's folder."""
    units: dict[Text, Text] = {}
    """Of the signals that were judged, where its log names them. `time` has `s` if the log's own unit was known."""
    unjudged: dict[Text, Text] = {}
    """Why it has no value for some requirements, by the key that the value would have."""
    error: Text = ""
    invalid: bool = False
    """The error is the system's answer that this scenario can't be run."""
    seconds: Annotated[float, Field(ge=0, lt=1e12)] | None = None
    """How long the run took, if it was timed."""

    @classmethod
    def of(cls, raw: RawOutcome | Result) -> "Outcome":
        """Without what only travels with it."""
        return cls.model_validate({key: value for key, value in raw.items() if key in cls.model_fields})

    @property
    def kinds(self) -> list[str]:
        return split_kinds(self.kind)
