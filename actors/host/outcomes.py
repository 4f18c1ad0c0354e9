"""Turning what a system returned or raised into an outcome."""

from __future__ import annotations

import contextlib
import math
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

MAX_METRICS = 200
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


def as_text(text: str) -> str:
    """A file's name may hold bytes that are no letters."""
    return text.encode("utf-8", "replace").decode()


def read_result(value: Any, metric: str) -> dict[str, Any]:
    """The numbers in what a system returned, by name. A bare number is the value of `metric`."""
    others = {}
    if hasattr(value, "keys"):
        if metric not in value:
            keys = ", ".join(repr(key) for key in list(value.keys())[:20]) or "none"
            raise Fault(
                f"the result has no {metric!r}; its keys are {keys}. Set failure.metric to one of them"
            )
        numbers = (
            (as_text(str(key)), as_float(value[key]))
            for key in list(value.keys())[:MAX_METRICS]
            if key != metric
        )
        others = {key: number for key, number in numbers if number is not None and math.isfinite(number)}
        value = value[metric]
    score = as_float(value)
    if score is None:
        raise Fault(f"the result is {value!r:.80}; return a number, a bool or a dict of them")
    if not math.isfinite(score):
        raise Fault(f"the score is {'NaN' if math.isnan(score) else score}; return a finite number")
    return {"metrics": {metric: score, **others}}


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


def attempt(call: Callable[[], Any], metric: str) -> dict[str, Any]:
    """One run's outcome: a score or an error, and the time it took."""
    began = time.perf_counter()
    try:
        with ending_forked_children():
            result = call()
        outcome = read_result(result, metric)
    except NotStarted:
        raise
    except (Exception, SystemExit) as error:
        outcome = {"error": as_text(describe(error))}
        if not isinstance(error, Fault):
            outcome["traceback"] = as_text(traceback.format_exc()[-4000:])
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
