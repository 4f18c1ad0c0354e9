"""A run's time series: equally long columns of numbers, one of them `time`."""

import codecs
import csv
import io
import math
import os
import reprlib
from collections import Counter
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

Trace = dict[str, list[float]]

# A number takes at most 25 bytes in a file, so every trace that is accepted can be written and read again.
MAX_VALUES = 5_000_000
MAX_FILE_BYTES = 128 * 2**20

_FLAGS = {"true": 1.0, "false": 0.0}
# A spreadsheet would run a name that starts with one of these, unless an apostrophe precedes it.
_ESCAPED_STARTS = ("=", "+", "-", "@", "'")


class TraceError(ValueError):
    """A trace is malformed, or a formula can't be judged on it. The message gives the cure."""


def missing_signal(name: str, known: Sequence[str]) -> TraceError:
    by_lower_case = {other.lower(): other for other in known}
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1):
        hint = f"Did you mean {by_lower_case[nearest[0]]!r}?"
    else:
        hint = f"Record it, as numbers. The trace has: {', '.join(known[:20]) or 'nothing'}."
    return TraceError(f"The trace has no signal {name!r}. {hint}")


def checked_trace(columns: Any) -> Trace:
    """`columns` as lists of floats. Flags become 0 and 1, and None becomes NaN. Samples count from 1."""
    if not hasattr(columns, "items"):
        raise TraceError(
            f"The trace is a {type(columns).__name__}. Give a dict of equally long lists, one named 'time'."
        )
    lists = {_checked_name(name): _as_list(name, values) for name, values in columns.items()}
    if "time" not in lists:
        raise TraceError(f"The trace has no 'time', only {reprlib.repr(list(lists))}. Add or rename it.")
    length = len(lists["time"])
    if not length:
        raise TraceError("The trace has no samples. Record at least one.")
    for name, values in lists.items():
        if len(values) != length:
            raise TraceError(
                f"The trace's {name!r} has {len(values)} samples, but its 'time' has {length}. "
                "Record every signal at every time."
            )
    _check_size(length * len(lists))
    trace = {name: _as_floats(name, values) for name, values in lists.items()}
    _check_times(trace["time"])
    return trace


def read_trace(path: str | os.PathLike[str]) -> Trace:
    """The trace in a CSV file. Columns of text are left out; an empty cell, or text among numbers, is NaN."""
    try:
        return checked_trace(_columns(_text(Path(path))))
    except OSError as error:
        raise TraceError(f"{path}: It can't be read ({error.strerror}). Check its permissions.") from None
    except csv.Error as error:
        raise TraceError(f"{path}: It is not valid CSV ({error}). Check its quotes.") from None
    except TraceError as error:
        raise TraceError(f"{path}: {error}") from None


def trace_csv(trace: Mapping[str, Sequence[float]]) -> str:
    """A checked trace as text, from which `read_trace` gets exactly the same."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(f"'{name}" if name.startswith(_ESCAPED_STARTS) else name for name in trace)
    writer.writerows(zip(*trace.values(), strict=True))
    return text.getvalue()


def _checked_name(name: Any) -> str:
    if not (isinstance(name, str) and name and name.isprintable() and name == name.strip()):
        raise TraceError(
            f"The trace has a signal named {reprlib.repr(name)}. "
            "Name it with one line of text that has no space at either end."
        )
    return str(name)


def _as_list(name: str, values: Any) -> Sequence[Any]:
    if hasattr(values, "tolist"):  # an array, a tensor or a series
        values = values.tolist()
    if not isinstance(values, Sequence) or isinstance(values, str | bytes):
        raise TraceError(
            f"The trace's {name!r} is {reprlib.repr(values)}. Give a list with a number for each time."
        )
    return values


def _check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise TraceError(f"The trace has over {MAX_VALUES:,} values. Record fewer signals, or less often.")


def _as_floats(name: str, values: Sequence[Any]) -> list[float]:
    if set(map(type, values)) == {float}:
        return list(values)
    numbers = []
    for sample, value in enumerate(values, 1):
        try:
            if isinstance(value, str | bytes | complex):
                raise TypeError
            numbers.append(math.nan if value is None else float(value))
        except (TypeError, ValueError, OverflowError):
            raise TraceError(
                f"The trace's {name!r} is {reprlib.repr(value)} at sample {sample}. "
                "Give one number, or true or false, for each time."
            ) from None
    return numbers


def _check_times(times: list[float]) -> None:
    previous = -math.inf
    for sample, time in enumerate(times, 1):
        if not math.isfinite(time):
            raise TraceError(f"The trace's 'time' is {time} at sample {sample}. Give a finite number.")
        if time <= previous:
            raise TraceError(
                f"The trace's 'time' goes from {previous} to {time} at sample {sample}, but must rise. "
                "Sort the samples, keep one for each time, and write times with enough digits."
            )
        previous = time


def _text(path: Path) -> str:
    if not path.is_file():
        raise TraceError("There is no such file. Write the trace there, as CSV.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise TraceError(f"It is over {MAX_FILE_BYTES // 2**20} MiB. Record fewer signals, or less often.")
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise TraceError(f"Byte {error.start + 1} is not UTF-8 text. Save it as CSV in UTF-8.") from None


def _header_name(cell: str) -> str:
    name = cell.strip()
    return name[1:] if name.startswith("'") and name[1:].startswith(_ESCAPED_STARTS) else name


def _table(text: str) -> tuple[list[str], Any]:
    """The header, and a reader of the rows below it. The delimiter is the one that sets `time` apart."""
    for delimiter in ",;\t":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        header = [_header_name(cell) for cell in next(filter(None, reader), [])]
        if "time" in header:
            return header, reader
    raise TraceError(
        "Its first row has no column named 'time'. "
        "Start with a row of names, separated by commas, semicolons or tabs."
    )


def _columns(text: str) -> Trace:
    header, reader = _table(text)
    for name, count in Counter(header).items():
        if name and count > 1:
            raise TraceError(f"{count} columns are named {name!r}. Give each its own name.")
    decimal_comma = reader.dialect.delimiter == ";"
    columns: Trace = {name: [] for name in header if name}
    filled: Counter[str] = Counter()
    words: Counter[str] = Counter()
    for row in reader:
        if not "".join(row).strip():
            continue
        if len(row) < len(header) or "".join(row[len(header) :]).strip():
            raise TraceError(
                f"Line {reader.line_num} has {len(row)} cells, but the header has {len(header)}. "
                "Complete or remove that line."
            )
        for name, cell in zip(header, map(str.strip, row), strict=False):
            if not name:
                continue
            number = _number(cell.replace(",", ".") if decimal_comma else cell)
            if name == "time" and (number is None or not cell):
                raise TraceError(
                    f"Line {reader.line_num} has {reprlib.repr(cell)} as its time. Give a number, such as seconds."
                )
            filled[name] += bool(cell)
            words[name] += number is None
            columns[name].append(math.nan if number is None else number)
        _check_size(len(columns["time"]) * len(columns))
    return {name: values for name, values in columns.items() if words[name] <= filled[name] / 2}


def _number(cell: str) -> float | None:
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return _FLAGS.get(cell.lower())
