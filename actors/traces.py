"""A run's time series, as it is judged and kept. `actors.logs` makes one from what a system or a logger wrote."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

TIME = "time"
MAX_VALUES = 10_000_000

Column = Any
"""A list of floats, with None where the signal has no sample; or a NumPy array, which may be masked there."""

# A spreadsheet would run a name that starts with one of these, unless an apostrophe precedes it.
_ESCAPED_START = re.compile(r"'*[=+\-@]")
_UNIT_SPELLINGS = {
    r"°|degrees?|degs?": "deg",
    r"radians?": "rad",
    r"seconds?|secs?": "s",
    r"met(?:er|re)s?": "m",
    r"feet|foot": "ft",
    r"kph|kmh": "km/h",
    r"mps": "m/s",
    r"knots?|kts|kn": "kt",
    r"percent": "%",
    r"1/min": "rpm",
}


class TraceError(ValueError):
    """A trace is malformed, or a formula can't be judged on it. The message gives the cure."""


class Trace(dict[str, Column]):
    """Equally long columns. `time` is in seconds, and never falls. A signal holds its value until its next sample."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        super().__init__(columns)
        self.units: dict[str, str] = {}  # where the log names one. For `time` it is then `s`.
        self.problems: dict[str, str] = {}  # why a signal is missing, or has a NaN for a cell


def missing_signal(name: str, known: Sequence[str]) -> TraceError:
    by_lower_case = {other.lower(): other for other in known}
    if nearest := get_close_matches(name.lower(), by_lower_case, n=3):
        hint = f"Did you mean {' or '.join(repr(by_lower_case[other]) for other in nearest)}?"
    else:
        hint = f"Record it, or name its column in [trace].signals. The trace has: {', '.join(known[:20])}."
    return TraceError(f"The trace has no signal {name!r}. {hint}")


def same_unit(one: str, other: str) -> bool:
    """Whether they differ only in spelling, as `m/s^2` and `m/s²` do."""

    def tidy(unit: str) -> str:
        unit = re.sub(r"[\s^*·]", "", unicodedata.normalize("NFKC", unit))
        for spellings, name in _UNIT_SPELLINGS.items():
            unit = re.sub(rf"(?<![a-z])(?:{spellings})(?![a-z])", name, unit, flags=re.IGNORECASE)
        return re.sub(r"^([mM])?(.*)", lambda parts: (parts[1] or "") + parts[2].lower(), unit)  # milli, mega

    return tidy(one) == tidy(other)


def trace_csv(trace: Mapping[str, Column]) -> str:
    """As text, from which the reader gets exactly the same."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(f"'{name}" if _ESCAPED_START.match(name) else name for name in trace)
    length = len(trace[TIME])
    for start in range(0, length, 2**16):  # in parts, so that an array never becomes a list as a whole
        parts = (column[start : start + 2**16] for column in trace.values())
        writer.writerows(zip(*(p.tolist() if hasattr(p, "tolist") else p for p in parts), strict=True))
    return text.getvalue()
