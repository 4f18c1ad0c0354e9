"""PX4's ULog, through pyulog."""

import io
import math
import struct
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from actors.recordings.channels import (
    Channel,
    checked_channel,
    damaged,
    find_channel,
    holds_several,
    holds_text,
    matches,
    nearest,
    no_samples,
    written_length,
)
from actors.traces import TraceError

ULOG_MAGIC = b"ULog\x01\x12\x35"
_HEADER_BYTES = 16


def read_ulog(path: Path, names: Sequence[str], scratch: Path) -> dict[str, Channel]:
    formats = _load(path, None).message_formats
    # The header declares topics that were never logged too, so every topic that might be meant is loaded.
    declared = {
        f"{topic}.{field}": [f"{topic}.{field}"] for topic in formats for field, _ in _fields(topic, formats)
    }
    plain = {name: _without_instance(name) for name in names}
    topics = {
        channel.partition(".")[0]
        for name in plain.values()
        for channel in matches(name, declared) or nearest(name, declared, count=10)
    }
    log = _load(path, sorted(topics | _last_topics(path)))
    # With no start in its header, the log is taken to begin with its channels.
    span = 0.0 if log.start_timestamp else math.inf, (log.last_timestamp - log.start_timestamp) / 1e6

    instances = Counter(data.name for data in log.data_list)
    spellings, sources = {}, {}
    for data in log.data_list:
        for field, kind in _fields(data.name, formats):
            short, full = f"{data.name}.{field}", f"{data.name}[{data.multi_id}].{field}"
            channel = full if instances[data.name] > 1 else short
            spellings[channel], sources[channel] = [short, full], (data, field, kind)

    channels = {}
    for name in names:
        if not matches(name, spellings):
            if matches(plain[name], declared) and not matches(plain[name], spellings):
                raise no_samples(name)
            find_channel(name, spellings or declared)
        data, field, kind = sources[channel := find_channel(name, spellings)]
        if kind == "char":
            raise holds_text(channel)
        if field not in data.data:
            raise holds_several(
                channel, [c for c in spellings if c.startswith((f"{channel}[", f"{channel}."))]
            )
        time = _seconds(channel, data.data["timestamp"], log.start_timestamp)
        channels[name] = checked_channel(channel, time, data.data[field], span=span)
    return channels


def _last_topics(path: Path) -> set[str]:
    """The topic of the last message, if any. pyulog knows the log's end only from the topics that it loads."""
    names, last = {}, b""
    with path.open("rb") as file:
        file.seek(_HEADER_BYTES)
        while len(header := file.read(3)) == 3:
            size, kind = struct.unpack("<Hc", header)
            if len(message := file.read(size)) < size or not size:
                break
            if kind == b"D":  # data, after its topic's number
                last = message[:2]
            elif kind == b"A":  # a topic's instance, number and name
                names[message[1:3]] = message[3:].decode(errors="replace")
    return {names[last]} if last in names else set()


def _without_instance(name: str) -> str:
    topic, dot, field = name.partition(".")
    return f"{topic.partition('[')[0]}.{field}" if dot else name


def _fields(topic: str, formats: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The name and type of each field, of each element of an array, and of all that they contain."""
    for kind, length, field in formats[topic].fields:
        if field.startswith("_padding"):
            continue
        elements = [f"{field}[{index}]" for index in range(length)]
        if elements:
            yield field, kind
        for element in elements or [field]:
            yield element, kind
            if kind in formats:
                yield from ((f"{element}.{inner}", its_kind) for inner, its_kind in _fields(kind, formats))


def _seconds(channel: str, microseconds: Any, start: int) -> Any:
    time = (microseconds.astype("int64") - start) / 1e6
    if len(time) > 1 and not microseconds.any():
        raise TraceError(
            f"Every timestamp of {channel!r} is 0. Have its publisher set them, or name another."
        )
    # The logger begins with each topic's latest message, however old. That value still holds when the log starts.
    time[0] = max(time[0], time[1:2].min(initial=0.0))
    return time


class _WrittenPart(io.FileIO):
    """A file up to its written length, which notes how far it was read."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.end, self.reached = written_length(path), 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(memoryview(buffer)[: max(0, self.end - self.tell())]) or 0
        self.reached = self.tell()
        return count


def _load(path: Path, topics: list[str] | None) -> Any:
    """The log with the messages of `topics`, or its header alone. A torn last message is left out."""
    from pyulog import ULog

    written = _WrittenPart(path)
    with io.BufferedReader(written) as file:
        log = ULog(file, topics, parse_header_only=topics is None)
    # At some kinds of damage pyulog stops, as if the file ended there.
    if log.file_corruption or (topics is not None and written.reached < written.end):
        raise damaged("some of its messages can't be parsed", "Copy it again from the vehicle.")
    return log
