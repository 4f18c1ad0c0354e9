"""ASAM MDF 3 and 4, through asammdf."""

import ast
import logging
import math
import shutil
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from actors.recordings.channels import (
    Channel,
    checked_channel,
    damaged,
    find_channel,
    holds_several,
    holds_text,
    no_samples,
    starts_with,
)
from actors.traces import TraceError

_UNFINALIZED = b"UnFinMF "
MDF_MAGIC = tuple(
    start + version for start in (b"MDF     ", _UNFINALIZED) for version in (b"2.", b"3.", b"4.")
)

_LAST_BLOCK_OR_LIST_UNFINISHED = 0b10100
_FRAGMENT_BYTES = 4 * 2**20
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_SYNC_NONE, _SYNC_TIME = 0, 1
_SYNC_NAMES = {2: "angle", 3: "distance", 4: "sample number"}
_FORMULA_NAMES = {
    *("X", "X1", "INF", "NaN", "abs", "sqrt", "exp", "log", "log10", "where"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan"),
}
_FORMULA_NODES = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Load),
    *(ast.operator, ast.unaryop, ast.cmpop),
)

_Place = tuple[int, int]  # a group's index, and the channel's in the group


def read_mdf(path: Path, names: Sequence[str], scratch: Path) -> dict[str, Channel]:
    cut_off = _is_unfinalized(path)
    if cut_off:  # asammdf finalizes a file in place
        path = Path(shutil.copyfile(path, scratch / "copy.mf4"))
    # Given a path, asammdf maps the file, and all of it counts as this process's memory.
    with path.open("r+b" if cut_off else "rb") as file, _open(file) as mdf:
        mdf.configure(read_fragment_size=_FRAGMENT_BYTES)
        places, spellings = _catalog(mdf)
        found = {name: find_channel(name, spellings) for name in names}
        clocks = {channel: _clock(mdf, channel, places[channel][0]) for channel in found.values()}
        for channel, clock in clocks.items():
            for group, index in (places[channel], clock):
                _count_records(mdf.groups[group], channel)
                _check_formulas(channel, mdf.groups[group].channels[index].conversion)
        signals = mdf.select([(None, *places[channel]) for channel in clocks], raw=True, copy_master=False)

        channels, span = {}, _span(mdf)
        for (channel, (group, index)), signal in zip(clocks.items(), signals, strict=True):
            if signal.samples.ndim > 1 or signal.samples.dtype.names:
                parts = [other for other in places if other.startswith((f"{channel}[", f"{channel}."))]
                raise holds_several(channel, parts)
            time = _in_seconds(mdf, (group, index), signal.timestamps)
            values = _physical(channel, signal)
            channels[channel] = checked_channel(
                channel, time, values, unit=signal.unit.strip(), cut_off=cut_off, span=span
            )
        return {name: channels[channel] for name, channel in found.items()}


def _in_seconds(mdf: Any, clock: _Place, time: Any) -> Any:
    scale = _SECONDS.get(mdf.get_channel_unit(group=clock[0], index=clock[1]).strip())
    return time * scale if scale else time


def _span(mdf: Any) -> tuple[float, float]:
    """The first and last time of all groups that are recorded over time. One record alone may be a header."""
    times: list[float] = []
    for number, group in enumerate(mdf.groups):
        if (count := group.channel_group.cycles_nr) < 2:
            continue
        with suppress(Exception):  # a fault in a group that no formula uses doesn't spoil the file
            clock = _clock(mdf, "", number)
            _count_records(mdf.groups[clock[0]], "")
            _check_formulas("", mdf.groups[clock[0]].channels[clock[1]].conversion)
            for record in (0, count - 1):
                time = mdf.get_master(clock[0], record_offset=record, record_count=1)
                times += filter(math.isfinite, _in_seconds(mdf, clock, time).tolist())
    return min(times, default=math.inf), max(times, default=-math.inf)


def _open(file: Any) -> Any:
    from asammdf import MDF

    if _has_unfinished_chain(file):
        raise TraceError(
            "The logger never finalized it, and asammdf can't finalize its chained lists of data. "
            "Finalize it with the logger's own tools."
        )
    logger = logging.getLogger("asammdf")  # it would print the errors that it raises
    was_disabled, logger.disabled = logger.disabled, True
    try:
        return MDF(file, process_bus_logging=False, use_display_names=True)  # type: ignore[call-arg]
    except Exception as error:
        # The half-built reader would print a traceback when it is collected, as it fails to close itself.
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if hasattr(reader := frame.f_locals.get("self"), "_closed"):
                vars(reader)["_closed"] = True
        raise
    finally:
        logger.disabled = was_disabled


def _has_unfinished_chain(file: Any) -> bool:
    """Whether a group's data is a chain of lists whose end must be mended. asammdf would loop for ever on it."""

    def read(address: int, size: int) -> bytes:
        file.seek(address)
        return file.read(size)

    def link(block: int, number: int) -> int:
        return int.from_bytes(read(block + 24 + 8 * number, 8), "little")

    if read(64, 4) != b"##HD" or not read(60, 1)[0] & _LAST_BLOCK_OR_LIST_UNFINISHED:
        return False
    group, seen = link(64, 0), {0}
    while group not in seen:
        seen.add(group)
        data = link(group, 2)
        if read(data, 4) == b"##HL":
            data = link(data, 0)
        if read(data, 4) == b"##DL" and link(data, 0):
            return True
        group = link(group, 0)
    return False


def _is_unfinalized(path: Path) -> bool:
    with path.open("rb") as file:
        flags = file.read(64)[60:62]
    return starts_with(path, _UNFINALIZED) or any(flags)


def _catalog(mdf: Any) -> tuple[dict[str, _Place], dict[str, list[str]]]:
    """Each channel's place and spellings. One whose name is shared goes by `name@group`."""
    spelled = {}
    for number, group in enumerate(mdf.groups):
        title = getattr(group.channel_group, "acq_name", "")
        for index, channel in enumerate(group.channels):
            endings = ["", *([f"@{title}"] if title else []), f"@{number}", f"@{number}:{index}"]
            # Calibration tools append the device to a name, after a backslash.
            others = [channel.name.partition("\\")[0], *channel.display_names]
            spelled[number, index] = [channel.name + ending for ending in endings], others
    uses = Counter(spelling for own, _ in spelled.values() for spelling in set(own))
    places, spellings = {}, {}
    for place, (own, others) in spelled.items():
        channel = next((spelling for spelling in own if uses[spelling] == 1), own[-1])
        places[channel] = place
        spellings[channel] = own + [other for other in others if other not in uses]
    return places, spellings


def _clock(mdf: Any, channel: str, group: int) -> _Place:
    """The master channel that gives the times of `group`."""
    remote = getattr(mdf.groups[group].channel_group, "cg_master_index", None)
    group = group if remote is None else remote
    cure = "Export the measurement with a time channel as its master."
    if (index := mdf.masters_db.get(group)) is None:
        raise TraceError(f"The group of {channel!r} has no time channel. {cure}")
    master = mdf.groups[group].channels[index]
    sync = getattr(master, "sync_type", _SYNC_TIME)  # MDF 3 knows only time
    if sync not in (_SYNC_NONE, _SYNC_TIME):
        kind = _SYNC_NAMES.get(sync, repr(master.name))
        raise TraceError(f"The channel {channel!r} is recorded over {kind}, not over time. {cure}")
    return group, index


def _count_records(group: Any, channel: str) -> None:
    """Compares the group's count of records with its data. asammdf would fill a lack with stray memory."""
    header = group.channel_group
    size = header.samples_byte_nr
    if not getattr(group, "uses_ld", False):
        size += getattr(header, "invalidation_bytes_nr", 0)
    if size:
        stored = sum(block.original_size for block in group.data_blocks) // size
        if stored < header.cycles_nr:
            raise damaged(f"it holds {stored} of the {header.cycles_nr} samples of {channel!r}")
    if not header.cycles_nr:
        raise no_samples(channel)


def _nested(conversion: Any) -> Iterator[Any]:
    """The conversions that a table refers to for some of its values."""
    for block in (getattr(conversion, "referenced_blocks", None) or {}).values():
        if hasattr(block, "convert"):
            yield block
            yield from _nested(block)


def _check_formulas(channel: str, conversion: Any) -> None:
    """asammdf runs a conversion's formula as Python, so only arithmetic may reach it."""
    for block in (conversion, *_nested(conversion)):
        if (formula := getattr(block, "formula", "")) and not _is_arithmetic(formula):
            raise TraceError(
                f"The channel {channel!r} is converted by {formula[:80]!r}, which is not plain arithmetic. "
                "Export the measurement with physical values."
            )


def _is_arithmetic(formula: str) -> bool:
    try:
        nodes = ast.walk(ast.parse(formula.strip(), mode="eval"))
    except (SyntaxError, ValueError):
        return False
    return all(
        isinstance(node, _FORMULA_NODES)
        or (isinstance(node, ast.Name) and node.id in _FORMULA_NAMES)
        or (isinstance(node, ast.Constant) and isinstance(node.value, int | float))
        for node in nodes
    )


def _physical(channel: str, signal: Any) -> Any:
    import numpy as np

    raw, conversion = signal.samples, signal.conversion
    values = raw
    if conversion is not None:
        blocks = (conversion.referenced_blocks or {}).values()
        if raw.dtype.kind in "iuf" and any(isinstance(block, bytes) for block in blocks):
            values = _without_labels(raw, conversion, signal.unit)
        else:
            values = conversion.convert(raw)
    if values.dtype.kind not in "biuf":
        raise holds_text(channel)
    if signal.invalidation_bits is not None:
        values = np.where(signal.invalidation_bits, np.nan, values)
    return values


def _without_labels(raw: Any, conversion: Any, unit: str) -> Any:
    """The numbers of a channel whose table turns some values, or all, into text.

    A state such as a gear keeps its codes. In a measured quantity, which has a unit or a scale,
    a label such as "not available" stands for no value.
    """
    import numpy as np

    scales = list(_nested(conversion))
    probe = np.array([0.0, 1.0, 2.0])
    if not (
        scales and (unit.strip(" -") or any(not np.array_equal(s.convert(probe), probe) for s in scales))
    ):
        return raw
    codes, positions = np.unique(raw, return_inverse=True)
    converted = conversion.convert(codes, as_object=True)
    return np.array([np.nan if isinstance(value, bytes | str) else value for value in converted])[positions]
