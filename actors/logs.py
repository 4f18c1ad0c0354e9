"""The one reader of logs: the columns that a system returns, a table in a file, or a recording.

Only the time and the signals that are asked for can make a log unreadable. Any other column is kept if it holds
numbers, for a later formula.
"""

import math
import operator
import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from actors import clocks
from actors.recordings import Channel, is_recording, read_recording, recordings_in
from actors.traces import (
    MAX_RECORDED_VALUES,
    MAX_VALUES,
    NPZ,
    TIME,
    Column,
    Trace,
    TraceError,
    missing_signal,
    read_npz,
)
from orchestrator.errors import InputError
from orchestrator.tables import cells
from orchestrator.tables.grid import STYLE_SAMPLE, cell_name, heading_row, read_grid

TRACE_FILE = "trace.csv"
UNUSUAL_TIMES = ("timestamp", "t")  # they help to find the row of headings
NAME_THE_TIME = 'Head that column `time`, or name it in the campaign\'s [trace], as in time = "clock".'


@dataclass(frozen=True)
class Wanted:
    """The signals to read, and the campaign's `[trace]`."""

    names: Sequence[str] = ()
    time: str | None = None
    unit: str | None = None
    signals: Mapping[str, str] = field(default_factory=dict)  # the column or channel of each

    @property
    def all_names(self) -> list[str]:
        return [name for name in dict.fromkeys([*self.names, *self.signals]) if name != TIME]


def log_in(folder: Path, *, recordings: bool) -> Path | None:
    """The log that a system has left in its run's folder."""
    if (folder / TRACE_FILE).is_file():
        return folder / TRACE_FILE
    found = recordings_in(folder) if recordings and folder.is_dir() else []
    if len(found) > 1:
        names = " and ".join(str(path.relative_to(folder)) for path in found[:2])
        raise TraceError(f"The run left several recordings, {names}. Leave one, or write {TRACE_FILE}.")
    return found[0] if found else None


def read_log(path: Path, wanted: Wanted) -> Trace:
    """Raises TraceError, whose message names the file."""
    return recorded_trace(path, wanted) if is_recording(path) else Log.of_file(path, wanted).trace()


def recorded_trace(path: Path, wanted: Wanted) -> Trace:
    """It lasts as long as the recording, and begins at 0 s."""
    sources, problems = {name: wanted.signals.get(name, name) for name in wanted.all_names}, {}
    if not sources:
        raise TraceError(f"{path}: Name the channels to read in the campaign's [trace].signals.")
    try:
        read = read_recording(path, list(dict.fromkeys(sources.values())))
    except TraceError:  # the other channels may still decide a formula
        read = {}
        for name, source in sources.items():
            try:
                read |= read_recording(path, [source])
            except TraceError as error:
                problems[name] = f"{path}: {error}"
    channels = {name: read[source] for name, source in sources.items() if source in read}
    del read
    if not channels:
        raise TraceError(next(iter(problems.values())))
    return _merged(path, channels, problems)


def _merged(path: Path, channels: dict[str, Channel], problems: dict[str, str]) -> Trace:
    """One time for all channels, which share a row where their times are equal. Empties `channels`, to save memory."""
    import numpy as np

    time, *others = sorted((channel.time for channel in channels.values()), key=len, reverse=True)
    some = next(iter(channels.values()))
    (first, last), cut_off = some.span, some.cut_off
    for other in others:
        time = _with_times(time, other)
    # An empty row at each end of the recording shows the monitor how long the channels were silent there.
    if time[0] < time[-1]:
        time = _with_times(time, np.array([min(first, time[0]), max(last, time[-1])]))
    if cut_off:  # what followed is lost, so it is unknown
        time = np.append(time, time[-1] + 1e-3)
        lost = f"{path} was never closed, so its end is lost. Stop the recorder gently."
        problems |= dict.fromkeys(channels, lost)
    _check_size(path, len(time) * (1 + len(channels)), MAX_RECORDED_VALUES)
    trace = Trace({TIME: (time - time[0]).round(9)})
    trace.units, trace.problems = {TIME: "s"}, problems
    for name in list(channels):
        channel = channels.pop(name)
        trace[name] = channel.values
        trace.units |= {name: channel.unit} if channel.unit else {}
        if len(channel.time) < len(time):
            trace[name] = np.ma.masked_all(len(time))
            trace[name][time.searchsorted(channel.time) + _repeats(channel.time)] = channel.values
        if cut_off:
            trace[name][-1] = np.nan
    return trace


def _repeats(time: Any) -> Any:
    """For each sample, how many before it have the same time."""
    import numpy as np

    return 0 if (time[1:] > time[:-1]).all() else np.arange(len(time)) - time.searchsorted(time)


def _with_times(time: Any, other: Any) -> Any:
    import numpy as np

    places = time.searchsorted(other, "right")
    is_new = places - time.searchsorted(other) <= _repeats(other)
    return np.insert(time, places[is_new], other[is_new]) if is_new.any() else time


def _check_size(path: Path | None, values: int, most: int) -> None:
    if values > most:
        raise TraceError(
            f"{path or 'The trace'} has over {most:,} values in its time and the signals that are judged. "
            "Cut it to the run, or record less often."
        )


class Log:
    """Columns of cells under their headings, before any is read as a number."""

    def __init__(
        self,
        headings: Sequence[str],
        columns: Sequence[Any],
        wanted: Wanted,
        path: Path | None = None,
        rows: Sequence[int] = (),
        style: cells.NumberStyle | None = None,
    ) -> None:
        """`rows` are the rows' numbers in the file."""
        self.headings, self._columns, self._wanted = headings, list(columns), wanted
        self._path, self._rows, self._style = path, rows, style
        self._has_arrays = bool(path and path.suffix == NPZ)  # of floats, for all but the time
        with_units = [cells.WITH_UNIT.fullmatch(heading) for heading in headings]
        self.names = [found[1].strip() if found else h for h, found in zip(headings, with_units, strict=True)]
        self.units = [found[2].strip() if found else "" for found in with_units]
        self.time_place = self._find_time()
        self._places: dict[str, int] = {}
        self._problems: dict[str, str] = {}
        for name in wanted.all_names:
            try:
                self._places[name] = self._find_signal(name)
            except TraceError as error:
                self._problems[name] = str(error)

    @staticmethod
    def of_columns(columns: Any, wanted: Wanted) -> "Log":
        if not hasattr(columns, "items"):
            raise TraceError(
                f"The trace is a {type(columns).__name__}. Give a dict of equally long lists, one named 'time'."
            )
        lists = [values.tolist() if hasattr(values, "tolist") else values for values in columns.values()]
        return Log([" ".join(str(name).split()) for name in columns], lists, wanted)

    @staticmethod
    def of_file(path: Path, wanted: Wanted) -> "Log":
        if path.suffix == NPZ:
            arrays = read_npz(path)
            time = arrays.pop(TIME).tolist()
            return Log([TIME, *arrays], [time, *arrays.values()], wanted, path, range(1, len(time) + 1))
        expected = [wanted.time or TIME, TIME, *UNUSUAL_TIMES, *wanted.all_names, *wanted.signals.values()]
        keys = set(map(cells.heading_key, expected))
        try:
            grid = read_grid(path, keys, is_log=True)
        except InputError as error:
            raise TraceError(str(error)) from None
        if not grid.rows:
            raise TraceError(f"{path} is empty. A log needs a row of headings, and rows under it.")
        top = _headings_of_log(grid.rows, keys)
        names = grid.rows[top][1]
        body = [row for row in grid.rows[top + 1 :] if row[1] != names]  # some loggers repeat the headings
        headings = [" ".join(cells.as_text(name).split()) for name in names]
        marks = cells.decimal_marks(islice((cell for _, row in body for cell in row), STYLE_SAMPLE))
        log = Log(
            list(map(cells.unguard, headings)) if grid.guarded else headings,
            [[row[at] if at < len(row) else None for _, row in body] for at in range(len(headings))],
            wanted,
            path,
            [number for number, _ in body],
            cells.NumberStyle(frozenset(), frozenset(marks), grid.delimiter),
        )
        log._keep_samples([len(row) for _, row in body])
        return log

    def _error(self, problem: str) -> TraceError:
        return TraceError(f"{self._path}: {problem}" if self._path else problem)

    def _cell_error(self, row: int, place: int, problem: str) -> TraceError:
        if self._path:
            where = f"{self._path}, cell {cell_name(self._rows[row], place)} ({self.headings[place]})"
        else:
            where = f"The trace's {self.headings[place]!r}, at sample {row + 1}"
        return TraceError(f"{where}: {problem}.")

    def _named(self, name: str) -> list[int]:
        """The columns that fit best: exactly, then but for a unit, then but for case and spaces."""
        for spelled in (str, cells.heading_key):
            for known in (self.headings, self.names):
                key = spelled(name)
                if places := [place for place, other in enumerate(known) if spelled(other) == key]:
                    return places
        return []

    def _only(self, places: list[int], name: str) -> int:
        for other in places[1:]:
            if self._has_arrays or self._columns[other] != self._columns[places[0]]:
                twins = f"{self.headings[places[0]]!r} and {self.headings[other]!r}"
                raise self._error(f"The columns {twins} may both be {name!r}. Rename or remove one.")
        return places[0]

    def _find_time(self) -> int | None:
        places = self._named(self._wanted.time) if self._wanted.time else []
        places = places or clocks.time_columns(self.names, self.units)
        if len(places) > 1 and len({self.headings[place] for place in places}) == len(places):
            return min(places, key=lambda place: not self._unit_of_heading(place))  # one clock in two forms
        return self._only(places, TIME) if places else None

    def _unit_of_heading(self, place: int) -> str | None:
        return clocks.time_unit(self.units[place]) or clocks.unit_in_name(self.names[place])

    def _find_signal(self, name: str) -> int:
        """A proxy, or a trace that was kept, may have the signal under its own name."""
        source = self._wanted.signals.get(name, name)
        if places := self._named(source) or self._named(name):
            return self._only(places, name)
        raise self._error(str(missing_signal(source, list(filter(None, self.names)))))

    def _keep_samples(self, widths: list[int]) -> None:
        """Drops the rows that are no samples: units, remarks and a footer. `widths` count each row's cells."""
        clock = self._columns[self.time_place or 0]
        timed = [_may_be_time(cell) for cell in clock]
        if self.time_place is None:
            timed = [any(map(cells.reads_as_score, row)) for row in zip(*self._columns, strict=True)]
        kept = [row for row, is_sample in enumerate(timed) if is_sample]
        if not kept:
            raise self._error("The log has no row with a time. Give seconds, clock times or ISO dates.")
        for row in range(len(timed)):
            if timed[row]:
                if widths[row] > len(self.headings):
                    problem = "it is followed by a cell with no heading, so the row may have shifted"
                    cure = "put quotes around a value that holds the delimiter, or add the heading"
                    raise self._cell_error(row, len(self.headings) - 1, f"{problem}; {cure}")
            # Outside the samples, a labelled row is a summary or describes the channels.
            elif (not _is_label(clock[row]) or kept[0] < row < kept[-1]) and any(
                cells.reads_as_score(self._columns[place][row]) for place in self._places.values()
            ):
                raise self._cell_error(row, self.time_place or 0, _NO_TIME)
        above = [
            [cells.as_text(column[row]).strip("[]() ") for column in self._columns] for row in range(kept[0])
        ]
        for units in [row for row in above if clocks.time_unit(row[self.time_place or 0])][:1] or above[:1]:
            self.units = [own or unit for own, unit in zip(self.units, units, strict=True)]
        if len(kept) < len(timed):
            self._columns = [[column[row] for row in kept] for column in self._columns]
            self._rows = [self._rows[row] for row in kept]

    def numbers(self, place: int) -> tuple[Column, TraceError | None]:
        """With None for an empty cell, and NaN for one that is no number. The error is about the first of those."""
        column = self._columns[place]
        if not _is_list(column):
            if self._has_arrays:
                return column, None
            raise TraceError(
                f"The trace's {self.headings[place]!r} is {reprlib.repr(column)}. Give a number for each time."
            )
        kinds = set(map(type, column))
        if kinds == {float}:
            return list(column), None
        read: Any = _plain_number
        if style := self._style:
            own = frozenset(cells.decimal_marks(column))
            style = cells.NumberStyle(own, own | style.file, style.delimiter)
            if kinds == {str} and style.decimal_mark(".") == "." and "_" not in "".join(column):
                try:
                    return list(map(float, column)), None
                except ValueError:
                    pass
            read = partial(_number_in_file, style=style)
        numbers, error = [], None
        for row, cell in enumerate(column):
            try:
                numbers.append(read(cell))
            except ValueError as problem:
                numbers.append(math.nan)
                error = error or self._cell_error(row, place, str(problem))
        return numbers, error

    def _times(self, place: int) -> tuple[list[float], bool]:
        """In seconds, and whether their unit is known."""
        column = self._columns[place]
        if _is_list(column) and not column:
            raise self._error("The trace has no samples. Record at least one.")
        times: list[Any]
        if _is_list(column) and clocks.stamp_reader()(column[0]) is not None:
            times, error, unit = list(map(clocks.stamp_reader(), column)), None, "s"
        else:
            times, error = self.numbers(place)
            is_named = not self._wanted.time or place in self._named(self._wanted.time)
            unit = self._unit_of_heading(place) or (self._wanted.unit if is_named else None) or ""
        if error:
            raise error
        if None in times or not all(map(math.isfinite, times)):
            row = next(row for row, time in enumerate(times) if time is None or not math.isfinite(time))
            raise self._cell_error(row, place, _NO_TIME)
        if not all(map(operator.le, times, times[1:])):
            row = next(row for row in range(1, len(times)) if times[row] < times[row - 1])
            problem = f"the time goes back from {column[row - 1]} to {column[row]}"
            raise self._cell_error(row, place, f"{problem}; keep one run to a log, in the order of time")
        return clocks.in_seconds(times, unit or "s"), bool(unit)

    def trace(self) -> Trace:
        if self.time_place is None:
            has = ", ".join(filter(None, self.headings[:12])) or "none"
            raise self._error(f"No column holds the time; the columns are {has}. {NAME_THE_TIME}")
        times, is_known = self._times(self.time_place)
        most = MAX_RECORDED_VALUES if self._has_arrays else MAX_VALUES
        _check_size(self._path, len(times) * (1 + len(self._places)), most)
        trace = Trace({TIME: times})
        trace.units, trace.problems = {TIME: "s"} if is_known else {}, dict(self._problems)
        for name, place in self._places.items():
            try:
                trace[name] = self._signal(name, place, trace)
            except TraceError as error:
                trace.problems[name] = str(error)
        room = most // len(times) - len(trace)
        trace.update(islice(self._other_signals(len(times), {*trace}), room))
        return trace

    def _signal(self, name: str, place: int, trace: Trace) -> Column:
        numbers, error = self.numbers(place)
        if len(numbers) != len(trace[TIME]):
            raise TraceError(
                f"The trace's {self.headings[place]!r} has {len(numbers)} samples, but its time has "
                f"{len(trace[TIME])}. Give every signal a value at every time, or None where it has no sample."
            )
        if error:
            trace.problems[name] = str(error)
        if self.units[place].strip("-"):
            trace.units[name] = self.units[place]
        return numbers

    def _other_signals(self, length: int, taken: set[str]) -> Iterator[tuple[str, Column]]:
        """Twins are left out, as no formula could tell them apart."""
        used = {self.time_place, *self._places.values()}
        for place, (heading, column) in enumerate(zip(self.headings, self._columns, strict=True)):
            if place in used or heading in taken or not (heading and heading.isprintable()):
                continue
            if (
                (self._has_arrays or _is_list(column))
                and len(column) == length
                and self.headings.count(heading) == 1
            ):
                numbers, error = self.numbers(place)
                if not error or 2 * sum(number == number for number in numbers) > length:
                    yield heading, numbers


_NO_TIME = (
    "this is no time; give seconds, a clock time such as 14:03:07.5 or an ISO date, or remove the sample"
)


def _headings_of_log(rows: Sequence[tuple[int, list[Any]]], keys: set[str]) -> int:
    """A logger's preamble may be long, and may list the channels too."""
    for start in range(0, min(len(rows), 2000), 50):
        block = list(rows[start : start + 100])
        if max(cells.hits(row, keys) for _, row in block) > 1:
            return start + heading_row(block, keys)
    return heading_row(list(rows[:100]), keys)


def _is_list(column: Any) -> bool:
    return isinstance(column, Sequence) and not isinstance(column, str | bytes)


def _is_label(cell: Any) -> bool:
    """As opposed to a time that is missing or spoiled."""
    return not (cells.is_missing(cell) or cells.as_infinity(cell) or re.search(r"\d|^#\S", str(cell)))


def _may_be_time(cell: Any) -> bool:
    """A cell that begins like a number must turn out to be a time."""
    if isinstance(cell, str):
        return cell[:1].isdigit() or bool(re.match(r"[\s'+−.,-]*\d|\w+,? \d.*\d:\d\d:\d\d\S*$", cell))
    return cell is not None and cell == cell


def _plain_number(value: Any) -> float | None:
    try:
        if isinstance(value, str | bytes | complex):
            raise TypeError
        return None if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{reprlib.repr(value)} is no number; give one number, or true or false") from None


def _number_in_file(cell: Any, style: cells.NumberStyle) -> float | None:
    if cells.is_blank(cell):
        return None
    if isinstance(cell, float):
        return cell
    if isinstance(cell, cells.Uncomputed):
        raise ValueError(cell.problem)
    if isinstance(cell, str) and cell.strip().lower() in ("nan", "-nan"):
        return math.nan
    return cells.as_infinity(cell) or cells.as_number(cell, style)
