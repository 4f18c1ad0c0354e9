"""Finding a log's time column, and reading it as seconds."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

DAY = 86_400
PER_SECOND = {"ns": 10**9, "us": 10**6, "ms": 1000, "s": 1, "min": 1 / 60, "h": 1 / 3600}
_SPELLINGS = {
    "ns": "nsecs?|nanos|nanoseconds?",
    "us": "μs|usecs?|μsecs?|micros|microseconds?",
    "ms": "msecs?|millis|milliseconds?",
    "s": "secs?|seconds?",
    "min": "mins|minutes?",
    "h": "hrs?|hours?",
}
_UNIT = "|".join(f"{unit}|{others}" for unit, others in _SPELLINGS.items())
# Headings, the likeliest first. `T` and `T_min` may be temperatures, so `t` takes only the small units.
_HEADINGS = [
    re.compile(rf"[#% ]*(?:{name})(?:{before}(?P<unit>{unit}))?")
    for name, before, unit in (
        ("time", r"(?: in |[ _/.]*)", _UNIT),
        (r"time[ _]?stamp|(?:sim|simulation|elapsed|rel|relative|date)[ _/]?time|zeit", r"[ _/.]*", _UNIT),
        ("t", r" ?[_/] ?", "s|sec|ms|us|μs|ns"),
    )
]
_CLOCK = re.compile(
    r"(?:(?P<date>\S.*?)[ T]+)?(?:(?P<h>\d+):(?=\d+:))?(?P<m>\d+):(?P<s>[0-5]\d(?:[.,]\d+)?) ?(?P<half>[AP]M)?Z?",
    re.IGNORECASE,
)


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lower()


def time_unit(text: str) -> str | None:
    """The key in `PER_SECOND` that `text` spells."""
    plain = _plain(text)
    return next(
        (unit for unit, others in _SPELLINGS.items() if re.fullmatch(f"{unit}|{others}", plain)), None
    )


def unit_in_name(name: str) -> str | None:
    """As in `time_ms`, `TimeUS` or `t/s`."""
    found = next(filter(None, (heading.fullmatch(_plain(name)) for heading in _HEADINGS)), None)
    found = found or re.fullmatch(r".+[_/](?P<unit>ns|us|ms|s)", _plain(name))
    return time_unit(found["unit"]) if found and found["unit"] else None


def time_columns(names: Sequence[str], units: Sequence[str]) -> list[int]:
    """The places of the columns that are likeliest to hold the time."""
    for heading in _HEADINGS:
        places = [place for place, name in enumerate(names) if heading.fullmatch(_plain(name))]
        if heading is _HEADINGS[-1]:
            places = [place for place in places if not units[place] or time_unit(units[place])]
        if places:
            return [place for place in places if names[place] == "time"] or places
    return []


def in_seconds(times: list[float], unit: str) -> list[float]:
    factor = PER_SECOND[unit]
    if factor == 1:
        return times
    return [time / factor for time in times] if factor > 1 else [time * round(1 / factor) for time in times]


def stamp_reader() -> Callable[[Any], float | None]:
    """Reads one column's dates and clock times, in order, as seconds from the first. None for any other cell."""
    first: list[datetime] = []
    origin = latest = -1.0
    days, date = 0, None

    def read(cell: Any) -> float | None:
        nonlocal origin, latest, days, date
        if isinstance(cell, timedelta):
            return cell.total_seconds()
        text = str(cell).strip()
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d", text):
            try:
                moment = datetime.fromisoformat(text)
                first[:] = first or [moment]
                return (moment - first[0]).total_seconds()
            except (ValueError, TypeError):
                pass  # it may still be a clock time after a date
        clock = _CLOCK.fullmatch(text)
        if not clock or not (clock["h"] or not clock["s"].isdigit()):  # 14:03 may be hours or minutes
            return None
        if clock["date"] and not re.search(r"\d", clock["date"]):  # a remark, such as `Stopped at 14:03:07`
            return None
        hours = int(clock["h"] or 0)
        hours = hours % 12 + 12 * (clock["half"].upper() == "PM") if clock["half"] else hours
        seconds = 3600 * hours + 60 * int(clock["m"]) + float(clock["s"].replace(",", "."))
        period = DAY if clock["h"] else 3600
        # Only that the date has changed is read, so its order of day and month doesn't matter.
        if latest >= 0 and (clock["date"] != date or (not date and latest - seconds > period / 2)):
            days += period
        origin, latest, date = seconds if origin < 0 else origin, seconds, clock["date"]
        return round(days + seconds - origin, 9)

    return read
