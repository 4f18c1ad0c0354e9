"""Calling a vectorized system on part of a batch, and reading its arrays into a table."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from .messages import Batch, Table
from .outcomes import (
    MAX_METRICS,
    Fault,
    as_float,
    as_kind,
    as_text,
    describe,
    ending_forked_children,
    is_truth,
)
from .packed import pack_numbers, pack_values, unpack


class Arrays:
    """A batch, unpacked."""

    def __init__(self, packed: Batch) -> None:
        self._columns = {name: unpack(column) for name, column in packed["columns"].items()}
        self._seeds, self._times = unpack(packed["seeds"]), packed["times"]

    def answer(
        self, call: Callable[[Any, Any], Any], start: int, stop: int, wanted: list[str], with_trace: bool
    ) -> Table:
        """The table of one call. Raises `Fault` for a result whose form is wrong, which is no scenario's fault."""
        # Copies, since a system may change its arrays, and then raise.
        scenarios = {name: column[start:stop].copy() for name, column in self._columns.items()}
        for name, times in self._times.items():
            scenarios[name] = {"time": _numbers(times), "value": scenarios[name]}
        seeds, began = self._seeds[start:stop].astype("int64"), time.perf_counter()
        try:
            with ending_forked_children():
                result = call(scenarios, seeds)
            table = read_table(result, stop - start, wanted, with_trace)  # a GPU's errors may show only now
        except Fault as fault:
            raise Fault(as_text(str(fault))) from None
        except (Exception, SystemExit) as error:
            table = {"error": as_text(describe(error))}
        return {**table, "count": stop - start, "seconds": round(time.perf_counter() - began, 6)}


def _on_the_cpu(value: Any) -> Any:
    """A tensor of torch or an array of CuPy as NumPy's. JAX's and TensorFlow's convert by themselves."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        return (value.double() if value.is_floating_point() else value).numpy()
    return value.get() if type(value).__module__.startswith("cupy") else value


def _numbers(value: Any) -> Any:
    """An array of floats, or None if these are no numbers. None and masked items become NaN."""
    import numpy as np

    value = _on_the_cpu(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(object), math.nan)
    if isinstance(value, (list, tuple)) or getattr(value, "dtype", None) == np.dtype(object):
        items = [math.nan if item is None else as_float(item) for item in value]
        if None not in items:
            return np.array(items, np.float64)
    try:
        array = np.asarray(value)
        return None if array.dtype.kind in "OUScmM" else array.astype(np.float64)
    except (TypeError, ValueError):
        return None


def _metric(value: Any, count: int) -> Any:
    """One number for each scenario. Raises `Fault` with what the value is instead."""
    numbers = _numbers(value)
    if numbers is None:
        raise Fault(f"{value!r:.80}, which is no array of numbers")
    if numbers.shape not in ((count,), (count, 1)) and not numbers.size == count == 1:
        raise Fault(f"an array of shape {numbers.shape}, in a call with {count} scenarios")
    return numbers.reshape(count)


def _items(name: str, value: Any, count: int) -> list[Any]:
    value = _on_the_cpu(value)
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, (list, tuple)) or len(items) != count:
        raise Fault(f"its `{name}` is {value!r:.80}; give a text for each of the call's {count} scenarios")
    return list(items)


def _kinds(value: Any, count: int) -> dict[str, Any]:
    items = _items("kind", value, count)
    kinds = [item if type(item) is str else "" if item is None else as_kind(item) for item in items]
    if None in kinds:
        raise Fault(f"{items[kinds.index(None)]!r:.80} is no `kind`; give texts, which may be empty")
    return pack_values(kinds)


def _why_invalid(value: Any, count: int) -> dict[str, Any]:
    """For each scenario a reason, which may be empty; or None if it is valid."""
    return pack_values(
        (item.strip() or None) if isinstance(item, str) else "" if item and item == item else None
        for item in _items("invalid", value, count)
    )


def _trace(signals: Any, count: int) -> dict[str, Any]:
    packed = {}
    for name in list(signals.keys()):
        numbers = _numbers(signals[name])
        if numbers is None or not (numbers.ndim == 1 or (numbers.ndim == 2 and len(numbers) == count)):
            found = "no numbers" if numbers is None else f"the shape {numbers.shape}"
            raise Fault(
                f"its trace's {name!r} has {found}; give each signal the shape ({count}, samples), "
                "or (samples,) if all scenarios share it"
            )
        packed[as_text(str(name))] = pack_numbers(numbers)
    return packed


def read_table(result: Any, count: int, wanted: list[str], with_trace: bool) -> Table:
    """What `read_result` is to one scenario. A NaN stays in its column."""
    cure = "return an array with one number for each scenario, or a dict of such arrays"
    bare = not hasattr(result, "keys")
    if bare and len(wanted) > 1:
        raise Fault(f"the result is one array, but the requirements need {', '.join(wanted)}; return a dict")
    if bare:
        result = {wanted[0] if wanted else "score": result}
    table: Table = {"metrics": {}, "dropped": {}}
    for key in sorted(result.keys(), key=lambda key: key not in wanted):
        name, value = as_text(str(key)), result[key]
        if name == "trace" and hasattr(value, "keys"):
            table["trace"] = _trace(value, count) if with_trace else {}
        elif name in ("kind", "invalid") and name not in wanted:
            if value is not None and name == "kind":
                table["kind"] = _kinds(value, count)
            elif value is not None:
                table["invalid"] = _why_invalid(value, count)
        elif len(table["metrics"]) >= MAX_METRICS and name not in wanted:
            table["dropped"][name] = f"beyond the first {MAX_METRICS} numbers"
        else:
            try:
                table["metrics"][name] = pack_numbers(_metric(value, count))
                if is_truth(value):
                    table.setdefault("truths", []).append(name)
            except Fault as found:
                if bare or name in wanted:
                    raise Fault(f"{'the result' if bare else f'its {name!r}'} is {found}; {cure}") from None
                table["dropped"][name] = as_text(str(found))
    return table
