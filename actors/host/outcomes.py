"""Turning what a system returned or raised into an outcome."""

from __future__ import annotations

import contextlib
import datetime
import math
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from .messages import Result

MAX_METRICS = 200
INVALID = re.compile(r"invalid(?:\s*[:,-]\s*(.*))?", re.IGNORECASE | re.DOTALL)
OUR_FOLDER = os.path.dirname(__file__)


class Fault(Exception):
    """A problem that needs no traceback to be understood."""


class NotStarted(Exception):
    """We could not prepare a run, so the system was never called, and no budget is spent."""


def as_float(value: Any) -> float | None:
    """Numbers and booleans of any library; never a text, which `float` would accept."""
    if isinstance(value, (str, bytes)) or "complex" in type(value).__name__:
        return None
    if type(value).__module__.startswith("numpy.ma") and value.mask.any():
        return math.nan  # `item` would give 0
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None


def is_truth(value: Any) -> bool:
    """A boolean of any library, or an array or list of them, in which None stands for a gap."""
    if isinstance(value, (list, tuple)) or str(getattr(value, "dtype", "")) == "object":
        return all(item is None or is_truth(item) for item in value)
    return isinstance(value, bool) or "bool" in str(getattr(value, "dtype", ""))


def as_text(text: str) -> str:
    """A file's name may hold bytes that are no letters."""
    return text.encode("utf-8", "replace").decode()


def as_kind(value: Any) -> str | None:
    parts = [value] if isinstance(value, str) else value
    if isinstance(parts, (list, tuple, set)) and all(isinstance(part, str) for part in parts):
        return as_text("+".join(sorted(parts)))
    return None


def _signal_names(trace: Any) -> list[Any] | None:
    """Of a dict, a data frame, or a structured array such as FMPy returns. None for anything else."""
    if hasattr(trace, "keys"):
        return list(trace.keys())
    names = getattr(getattr(trace, "dtype", None), "names", None)
    return list(names) if names else None


def _as_columns(trace: Any) -> Any:
    """In types that JSON can carry. Whether they make a trace is checked where it is judged."""

    def plain(values: Any) -> Any:
        values = _in_microseconds(values)
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, (list, tuple, range)):
            return repr(values)[:80]
        return [v if type(v) is float or v is None else _number_or_text(v) for v in values]

    columns = {as_text(str(name)): plain(trace[name]) for name in _signal_names(trace) or ()}
    index = getattr(trace, "index", None)  # a data frame may have its time there
    if name := getattr(index, "name", None) or (_holds_times(index) and "timestamp"):
        columns.setdefault(as_text(str(name)), plain(index))
    return columns


def _holds_times(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")


def _in_microseconds(value: Any) -> Any:
    """NumPy turns finer dates and durations into whole numbers that have lost their unit."""
    if _holds_times(value) and type(value).__module__ == "numpy":
        return value.astype(f"{value.dtype.kind}8[us]").tolist()
    return value


def _number_or_text(value: Any) -> float | str:
    value = _in_microseconds(value)
    if isinstance(value, (str, datetime.date, datetime.time, datetime.timedelta)):
        return as_text(str(value)[:80])
    number = as_float(value)
    return repr(value)[:80] if number is None else number


def invalid_outcome(why: str | None) -> Result:
    """For a scenario that can't be run. It is an error, but no sign that the system is broken."""
    reason = as_text((why or "").strip()[:1000]) or "this scenario can't be run"
    return {"error": f"invalid: {reason}", "invalid": True}


def _why_invalid(value: Any, wanted: list[str]) -> str | None:
    """None unless the system answers `invalid`. A number under that key is a metric like any other."""
    if isinstance(value, str):
        found = INVALID.fullmatch(value.strip())
        return found and (found[1] or "")
    keys = list(value.keys()) if hasattr(value, "keys") else []
    if "invalid" not in keys:
        return None
    if isinstance(why := value["invalid"], str):
        return why if why.strip() else None
    return "" if as_float(why) == 1 and not any(name in keys for name in [*wanted, "trace"]) else None


def read_result(value: Any, wanted: list[str], with_trace: bool = False) -> Result:
    """`wanted` names the metrics that requirements judge. A bare number is the value of the only one."""
    if (why := _why_invalid(value, wanted)) is not None:
        return invalid_outcome(why)
    if not hasattr(value, "keys"):
        return _read_bare(value, wanted)
    metrics: dict[str, float] = {}
    dropped: dict[str, str] = {}
    result: Result = {"metrics": metrics}
    for key in sorted(value.keys(), key=lambda key: key not in wanted):
        name, item = as_text(str(key)), value[key]
        number = as_float(item)
        if number is not None and not math.isnan(number) and (len(metrics) < MAX_METRICS or name in wanted):
            metrics[name] = number
            if is_truth(item.item() if hasattr(item, "item") else item):
                result.setdefault("truths", []).append(name)
        elif number is not None:
            dropped[name] = "NaN" if math.isnan(number) else f"beyond the first {MAX_METRICS} numbers"
        elif name == "invalid" and (item is None or isinstance(item, str)):
            continue  # it is empty, so the scenario was valid
        elif name == "kind" and (item is None or as_kind(item) is not None):
            result["kind"] = as_kind(item) or ""
        elif name == "trace" and _signal_names(item) is not None:
            result["trace"] = _as_columns(item) if with_trace else None
        else:
            dropped[name] = as_text(f"{item!r:.80}, which is no number")
    if dropped:
        result["dropped"] = dict(list(dropped.items())[:MAX_METRICS])
    return result


def _read_bare(value: Any, wanted: list[str]) -> Result:
    if value is None and not wanted:  # the trace is all that is judged
        return {"metrics": {}}
    number = as_float(value)
    if number is None:
        raise Fault(f"the result is {value!r:.80}; return a number, a bool or a dict of them")
    if len(wanted) > 1:
        raise Fault(
            f"the result is one number, but the requirements need {', '.join(wanted)}; return a dict of them"
        )
    if math.isnan(number):
        raise Fault("the score is NaN; return a number")
    return read_result({wanted[0] if wanted else "score": value}, wanted)


def describe(error: BaseException) -> str:
    """The error in one line, with the last place in the user's own code."""
    if isinstance(error, Fault):
        return str(error)
    text = f"{type(error).__name__}: {error}"[:1000]
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if os.path.dirname(frame.filename) != OUR_FOLDER
        and not re.search(r"^$|^<|[/\\]lib[/\\]python", frame.filename)
    ]
    return f"{text} ({os.path.basename(own[-1].filename)}, line {own[-1].lineno})" if own else text


@contextlib.contextmanager
def ending_forked_children() -> Iterator[None]:
    """Ends a process that the user's code forked, if it returns or raises into our code.

    Such a child is a copy of us. It would answer for the run a second time, and go on to make further runs.
    """
    process, status = os.getpid(), 0
    try:
        yield
    except SystemExit as exit_:
        status = exit_.code if isinstance(exit_.code, int) else int(exit_.code is not None)
        raise
    except BaseException:
        status = 1
        if os.getpid() != process:
            traceback.print_exc()
        raise
    finally:
        if os.getpid() != process:
            with contextlib.suppress(OSError, ValueError):
                sys.stdout.flush()
            os._exit(status)


def error_outcome(error: BaseException) -> Result:
    """For the exception that is being handled."""
    outcome: Result = {"error": as_text(describe(error))}
    if not isinstance(error, Fault):
        outcome["traceback"] = as_text(traceback.format_exc()[-4000:])
    return outcome


def attempt(call: Callable[[], Any], wanted: list[str], with_trace: bool) -> Result:
    """What `read_result` gives, or an `error`; and the `seconds` that the run took."""
    began = time.perf_counter()
    try:
        with ending_forked_children():
            result = call()
        outcome = read_result(result, wanted, with_trace)
    except NotStarted:
        raise
    except (Exception, SystemExit) as error:
        outcome = error_outcome(error)
    outcome["seconds"] = round(time.perf_counter() - began, 6)
    return outcome


@contextlib.contextmanager
def preparing(folder: str) -> Iterator[None]:
    """For what is written to a run's folder before its system is called."""
    try:
        yield
    except OSError as error:
        raise NotStarted(
            f"{os.uname().nodename} can't write to {folder}: {error.strerror}. "
            "Free some space on that disk, or check its rights"
        ) from None
