"""A run's time series, as it is judged and kept. `actors.logs` makes one from what a system or a logger wrote."""

import csv
import importlib.util
import io
import re
import unicodedata
import zipfile
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from orchestrator.tables.cells import guard

TIME = "time"
MAX_VALUES = 10_000_000  # of a table, whose cells are Python objects
MAX_RECORDED_VALUES = 200_000_000  # of a recording, which is read into arrays
MAX_CSV_ROWS = 100_000  # a longer trace would take seconds to write as text, and to read
NPZ = ".npz"

Column = Any
"""A list of floats, with None where the signal has no sample; or a NumPy array, which may be masked there."""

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


Inputs = Mapping[str, Mapping[str, Any]]
"""A scenario's signals, each with its `time` and `value`."""


def with_inputs(trace: Trace, inputs: Inputs) -> Trace:
    """The trace with those that it lacks, at its own times.

    They begin at 0 s if the trace begins within a sample of that. Otherwise the log has a rig's clock, and they begin
    with its first sample.
    """
    import numpy as np

    time = samples_of(trace[TIME])[0]
    start = 0.0 if len(time) > 1 and abs(time[0]) <= 1.001 * (time[1] - time[0]) else time[0]
    added = {
        n: np.interp(time - start, each["time"], each["value"]).tolist()
        for n, each in inputs.items()
        if n not in trace
    }
    joined = Trace({**trace, **added})
    joined.units, joined.problems = (
        trace.units,
        {n: why for n, why in trace.problems.items() if n not in added},
    )
    return joined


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


def samples_of(column: Column) -> tuple[Any, Any]:
    """As arrays: the values, and whether each row has no sample."""
    import numpy as np

    if isinstance(column, np.ndarray):
        return np.asarray(column, dtype=float), np.ma.getmaskarray(column)
    values = np.array(column, dtype=float)
    absent = np.isnan(values)
    absent[absent] = [column[row] is None for row in np.flatnonzero(absent)]
    return values, absent


def trace_file(trace: Mapping[str, Column]) -> bytes:
    """The trace as it is kept, from which the reader gets exactly the same: CSV, or if it is long, NumPy's `.npz`."""
    if len(trace[TIME]) > MAX_CSV_ROWS and importlib.util.find_spec("numpy"):
        return _as_npz(trace)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(guard, trace))
    writer.writerows(zip(*(c.tolist() if hasattr(c, "tolist") else c for c in trace.values()), strict=True))
    return text.getvalue().encode()


def suffix_of(kept: bytes) -> str:
    return NPZ if kept.startswith(b"PK\x03\x04") else ".csv"


def signal_names(kept: bytes) -> list[str]:
    if suffix_of(kept) == NPZ:
        return list(read_npz(io.BytesIO(kept)))
    return next(csv.reader([kept.partition(b"\n")[0].decode()]))


def _as_npz(trace: Mapping[str, Column]) -> bytes:
    """`values/NAME` holds a column's samples. If some rows have none, `sampled/NAME` marks the others."""
    import numpy as np

    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, column in trace.items():
            values, absent = samples_of(column)
            arrays = {"values": values[~absent], "sampled": ~absent} if absent.any() else {"values": values}
            for kind, array in arrays.items():
                # Unlike `np.savez`, this takes any name.
                with archive.open(zipfile.ZipInfo(f"{kind}/{name}.npy"), "w") as file:
                    np.save(file, array, allow_pickle=False)
    return data.getvalue()


def read_npz(source: Path | io.BytesIO) -> dict[str, Column]:
    """The columns that `trace_file` wrote. The file may be a stranger's."""
    import numpy as np

    columns = {}
    try:
        with zipfile.ZipFile(source) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries.values()):
                raise ValueError  # it might unpack to any size

            def array(key: str, kind: type) -> Any:
                with archive.open(entries[key]) as file:
                    found = np.lib.format.read_array(file, allow_pickle=False)
                if found.ndim != 1 or found.dtype != kind:
                    raise ValueError
                return found

            for name in (key.removeprefix("values/") for key in entries if key.startswith("values/")):
                columns[name] = values = array(f"values/{name}", float)
                if f"sampled/{name}" in entries:
                    sampled = array(f"sampled/{name}", bool)
                    columns[name] = np.ma.masked_all(len(sampled))
                    columns[name][sampled] = values
        if TIME not in columns:
            raise ValueError
    except (OSError, ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile):
        raise TraceError(
            f"{source} is damaged, or is no trace that weakspot kept. Give the original log, or a CSV file."
        ) from None
    return columns
