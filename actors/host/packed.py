"""Arrays as plain data that JSON can carry, with no Python object for each item.

A column of numbers is `{"type", "shape", "data"}`, with its little-endian bytes in base64. A column of anything
else is `{"values", "codes"}`: the different values, and a packed column of places among them.
NumPy is imported only by the functions that take or give arrays.
"""

from __future__ import annotations

import base64
import struct
from collections.abc import Iterable
from typing import Any

FORMATS = {"bool": "?", "uint8": "B", "int32": "i", "int64": "q", "float64": "d"}  # as `struct` names them


def pack_numbers(numbers: Any, kind: str = "") -> dict[str, Any]:
    import numpy as np

    kind = kind or {"b": "bool", "i": "int64", "u": "int64"}.get(numbers.dtype.kind, "float64")
    data = np.ascontiguousarray(numbers, "<" + FORMATS[kind]).tobytes()
    return {"type": kind, "shape": list(numbers.shape), "data": base64.b64encode(data).decode()}


def pack_codes(values: list[Any], codes: Any) -> dict[str, Any]:
    return {"values": values, "codes": pack_numbers(codes, "uint8" if len(values) <= 256 else "int32")}


def pack_values(items: Iterable[Any], known: Iterable[Any] = ()) -> dict[str, Any]:
    """The `known` values are listed even if no item has them, so that each batch unpacks to the same type."""
    import numpy as np

    items = list(items)
    places = {value: place for place, value in enumerate(dict.fromkeys([*known, *items]))}
    return pack_codes(list(places), np.fromiter(map(places.__getitem__, items), np.int64, len(items)))


def unpack(column: dict[str, Any], as_objects: bool = False) -> Any:
    """Values that are all texts, all numbers or all booleans get NumPy's own type, unless `as_objects`."""
    import numpy as np

    if "codes" not in column:
        data = base64.b64decode(column["data"])
        return np.frombuffer(data, "<" + FORMATS[column["type"]]).reshape(column["shape"])
    values = column["values"]
    if not as_objects and set(map(type, values)) in ({str}, {bool}, {int}, {float}, {int, float}):
        return np.array(values)[unpack(column["codes"])]
    objects = np.empty(len(values), object)
    for place, value in enumerate(values):
        objects[place] = value
    return objects[unpack(column["codes"])]


def unpack_flat(column: dict[str, Any]) -> list[Any]:
    """The items as one list, row after row."""
    if "codes" in column:
        return [column["values"][code] for code in unpack_flat(column["codes"])]
    data, letter = base64.b64decode(column["data"]), FORMATS[column["type"]]
    return list(struct.unpack(f"<{len(data) // struct.calcsize('<' + letter)}{letter}", data))
