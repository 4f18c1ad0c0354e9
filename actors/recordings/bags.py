"""The channels of a ROS bag: a topic's name, and the path to a field of its messages.

A sample's time is when the recorder received it. Every message has that time, and all from one clock, while header
stamps are often missing, zero, or from each sensor's own clock.
"""

import keyword
import math
import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

from actors.recordings.bag_files import ZSTD_MAGIC, BagFile, open_bag, zstd
from actors.recordings.channels import (
    Channel,
    checked_channel,
    damaged,
    find_channel,
    holds_several,
    holds_text,
    matches,
)
from actors.recordings.topics import NUMBER, SEVERAL, TEXT, MessageType, Topic
from actors.traces import TraceError

_INDEX = re.compile(r"\[(-?\d+)\]")
_CLOCK_TOPIC = "/clock"


class _Field:
    """The samples of one field, such as `.position[2]`, as they are read."""

    def __init__(self, topic: str, path: str) -> None:
        self.topic, self.path = topic, path
        self.received, self.values = array("q"), array("d")
        self.ever_present = False
        self._steps = [self._step(*parts) for parts in re.findall(r"\.([\w.]+)|\[(-?\d+)\]", path)]

    @staticmethod
    def _step(names: str, index: str) -> Callable[[Any], Any]:
        if index:
            position = int(index)
            return lambda items: items[position]
        # rosbags appends an underscore to a name that Python reserves.
        return attrgetter(
            ".".join(f"{name}_" if keyword.iskeyword(name) else name for name in names.split("."))
        )

    def add(self, received: int, value: Any) -> None:
        try:
            for step in self._steps:
                value = step(value)
            self.ever_present = True
        except IndexError:  # this message's list is shorter
            value = math.nan
        self.received.append(received)
        self.values.append(float(value))

    def in_order(self) -> tuple[Any, Any]:
        import numpy as np

        order = np.argsort(self.received, kind="stable")
        return np.asarray(self.received)[order], np.asarray(self.values)[order]


class _Catalog:
    """The fields of all topics. A topic that can't be decoded matters only when it is asked for."""

    def __init__(self, topics: Sequence[Topic]) -> None:
        self.types: dict[Topic, MessageType] = {}
        self._undecodable: dict[str, TraceError] = {}
        self._fields: dict[str, tuple[str, str, str]] = {}  # the topic, path and kind, by name
        self._spellings: dict[str, list[str]] = {}
        parsed: dict[Topic, MessageType] = {}
        for topic in topics:
            try:
                if (unnamed := replace(topic, name="")) not in parsed:
                    parsed[unnamed] = MessageType(topic)
            except TraceError as error:
                self._undecodable[topic.name] = error
                self._fields[topic.name] = topic.name, "", SEVERAL
                self._spellings[topic.name] = [topic.name]
                continue
            self.types[topic] = parsed[unnamed]
            fields = parsed[unnamed].fields
            # A message such as std_msgs/Float64 is only a wrapper, so its topic's name will do.
            wrapper = ".data" in fields and all(path.startswith((".data", ".layout")) for path in fields)
            for path, kind in (fields if wrapper else {"": SEVERAL, **fields}).items():
                name = topic.name + path
                self._fields[name] = topic.name, path, kind
                self._spellings[name] = [name]
                if wrapper and path in (".data", ".data[]"):
                    self._spellings[name].append(topic.name + path.removeprefix(".data"))

    def field(self, name: str) -> _Field:
        pattern, indexes = _INDEX.sub("[]", name), _INDEX.findall(name)
        undecodable = {topic: [topic] for topic in self._undecodable}
        if pattern not in self._fields:
            for topic in matches(re.split(r"[.\[]", name)[0], undecodable):
                raise self._undecodable[topic]
        try:
            topic, path, kind = self._fields[found := find_channel(pattern, self._spellings)]
        except TraceError as error:
            raise TraceError(_with_indexes(str(error), indexes)) from None
        if topic in self._undecodable:
            raise self._undecodable[topic]
        if kind == TEXT:
            raise holds_text(_with_indexes(found, indexes))
        if kind == SEVERAL or path.count("[]") != len(indexes):
            inside = [
                _with_indexes(other, indexes)
                for other, (_, _, its_kind) in self._fields.items()
                if its_kind == NUMBER and (other == found or other.startswith((f"{found}.", f"{found}[")))
            ]
            raise holds_several(name, sorted(inside, key=lambda other: ".header." in other))
        return _Field(topic, _with_indexes(path, indexes))

    def clock(self) -> list[_Field]:
        """The seconds and nanoseconds of a simulator's clock, if the bag has one."""
        paths = [".clock.sec", ".clock.nanosec"]
        if all(_CLOCK_TOPIC + path in self._fields for path in paths):
            return [_Field(_CLOCK_TOPIC, path) for path in paths]
        return []


def _with_indexes(text: str, indexes: Sequence[str]) -> str:
    """Fills the empty brackets of each quoted name in `text`, or of `text` itself, with the indexes and then 0."""

    def filled(name: str) -> str:
        remaining = iter(indexes)
        return re.sub(r"\[\]", lambda _: f"[{next(remaining, 0)}]", name)

    return "'".join(map(filled, text.split("'")))


def read_bag(path: Path, names: Sequence[str], scratch: Path) -> dict[str, Channel]:
    files, cut_off = open_bag(path, scratch)
    catalog = _Catalog(list(dict.fromkeys(topic for file in files for topic in file.topics.values())))
    fields = {name: catalog.field(name) for name in names}
    clock = catalog.clock()
    for file in files:
        _read_fields(file, catalog, [*fields.values(), *clock])

    ends = [time for file in files for time in file.span] or [0]
    seconds = _timer(min(ends), clock)
    span = float(seconds(min(ends))), float(seconds(max(ends)))
    channels = {}
    for name, field in fields.items():
        channel = field.topic + field.path
        if field.values and not field.ever_present:
            raise TraceError(f"No message has an element {channel!r}. Give a lower index; the first is 0.")
        received, values = field.in_order()
        channels[name] = checked_channel(channel, seconds(received), values, cut_off=cut_off, span=span)
    return channels


def _read_fields(file: BagFile, catalog: _Catalog, fields: Sequence[_Field]) -> None:
    readers = {
        key: (catalog.types[topic].decoder(), its_fields)
        for key, topic in file.topics.items()
        if topic in catalog.types and (its_fields := [field for field in fields if field.topic == topic.name])
    }
    if not readers:
        return
    compressible = {key for key in readers if file.topics[key].encoding == "cdr"}
    for key, received, data in file.messages(readers.keys()):
        decode, its_fields = readers[key]
        try:
            if key in compressible and data[:4] == ZSTD_MAGIC:  # CDR itself starts with a zero
                data = zstd().decompress(data)
            message = decode(data)
        except Exception:  # the decoder is generated code, whose errors say nothing to a person
            topic = file.topics[key]
            raise damaged(
                f"a message of {topic.name!r} doesn't fit the definition of {topic.type!r}",
                "Copy it again, or convert it to MCAP with `ros2 bag convert` where it was recorded.",
            ) from None
        for field in its_fields:
            field.add(received, message)


def _timer(start: int, clock: Sequence[_Field]) -> Callable[[Any], Any]:
    """Turns times of receipt into seconds from the start: simulated seconds, if the bag has a running `/clock`."""
    import numpy as np

    if clock:
        (ticks, whole), (_, nanoseconds) = (field.in_order() for field in clock)
        simulated = (whole - whole[:1]) + (nanoseconds - nanoseconds[:1]) / 1e9
        if simulated.any():
            steady = checked_channel(_CLOCK_TOPIC, simulated, ticks).time
            return lambda received: np.interp(received - start, ticks - start, steady)
    return lambda received: (received - start) / 1e9
