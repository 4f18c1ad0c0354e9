"""The records of an MCAP file.

The reader in rosbags refuses a whole file that a crash cut off, or in which one topic is not ROS 2's.
"""

import io
import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from actors.recordings.channels import damaged, written_length
from actors.recordings.topics import Message, Topic

MCAP_MAGIC = b"\x89MCAP0\r\n"
_FOOTER_BYTES = 29
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS = 2, 3, 4, 5, 6, 8, 11
_CURE = "Copy it again from the recorder, or repair it with `mcap recover`."


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._schemas: dict[int, tuple[str, str, str]] = {}
        self._channels: dict[int, tuple[int, str, str]] = {}
        self._chunk_channels: dict[int, set[int]] = {}  # by the chunk's offset, where an index tells
        self.span: list[int] = []
        with path.open("rb") as file:
            size = file.seek(0, io.SEEK_END)
            footer_start = file.seek(max(0, size - _FOOTER_BYTES - len(MCAP_MAGIC)))
            footer = file.read()
            self.cut_off = not (footer[0] == _FOOTER and footer.endswith(MCAP_MAGIC))
            summary = 0 if self.cut_off else int.from_bytes(footer[9:17], "little")
            self._data_end = written_length(path) if self.cut_off else summary or footer_start
            counted = None
            if summary:
                kinds = {_SCHEMA, _CHANNEL, _CHUNK_INDEX, _STATISTICS}
                for kind, record in self._records(file, summary, footer_start, kinds):
                    self._note(kind, record)
                    if kind == _STATISTICS:
                        messages, counted, *span = struct.unpack_from("<Q2xI12xQQ", record)
                        self.span = span if messages else []
            # The summary is optional, and so is each of its parts.
            schemas = {schema for schema, _, _ in self._channels.values() if schema}
            if counted != len(self._channels) or not schemas <= self._schemas.keys():
                for kind, record in self._data(file, {_SCHEMA, _CHANNEL, _MESSAGE}):
                    self._note(kind, record)
        self.topics = {
            key: Topic(topic, encoding, *self._schemas.get(schema, ("", "", "")))
            for key, (schema, topic, encoding) in self._channels.items()
        }

    def messages(self, keys: Collection[int]) -> Iterator[Message]:
        skipped = {offset for offset, held in self._chunk_channels.items() if held.isdisjoint(keys)}
        header = struct.Struct("<H4xQ8x")
        with self._path.open("rb") as file:
            for _, record in self._data(file, {_MESSAGE}, skipped):
                key, received = header.unpack_from(record)
                if key in keys:
                    yield key, received, record[header.size :]

    def _note(self, kind: int, record: memoryview) -> None:
        if kind == _SCHEMA:
            name, encoding, text = _strings(record[2:], 3)
            self._schemas[struct.unpack_from("<H", record)[0]] = name, encoding, text
        elif kind == _CHANNEL:
            key, schema = struct.unpack_from("<HH", record)
            topic, encoding = _strings(record[4:], 2)
            self._channels[key] = schema, topic, encoding
        elif kind == _MESSAGE:
            (received,) = struct.unpack_from("<6xQ", record)
            self.span = [min([received, *self.span]), max([received, *self.span])]
        elif kind == _CHUNK_INDEX:
            offset, length = struct.unpack_from("<16xQ8xI", record)
            if length:
                self._chunk_channels[offset] = {
                    key for (key,) in struct.iter_unpack("<H8x", record[36 : 36 + length])
                }

    def _data(
        self, file: BinaryIO, kinds: set[int], skipped: Collection[int] = ()
    ) -> Iterator[tuple[int, memoryview]]:
        """The records of these kinds in the data section, in chunks or not."""
        for kind, record in self._records(file, len(MCAP_MAGIC), self._data_end, kinds | {_CHUNK}, skipped):
            if kind == _CHUNK:
                yield from _chunk_records(record, kinds)
            else:
                yield kind, record

    def _records(
        self, file: BinaryIO, offset: int, end: int, kinds: set[int], skipped: Collection[int] = ()
    ) -> Iterator[tuple[int, memoryview]]:
        while offset < end:
            file.seek(offset)
            kind, length = struct.unpack("<BQ", file.read(9).ljust(9, b"\xff"))
            if not kind or not length or offset + 9 + length > end:
                if self.cut_off:
                    return
                raise damaged(f"no whole record starts at byte {offset}", _CURE)
            if kind in kinds and offset not in skipped:
                yield kind, memoryview(file.read(length))
            offset += 9 + length


def _chunk_records(chunk: memoryview, kinds: set[int]) -> Iterator[tuple[int, memoryview]]:
    from rosbags.rosbag2.storage_mcap import decompress

    size, checksum, name_length = struct.unpack_from("<16xQII", chunk)
    compression, length = struct.unpack_from(f"<{name_length}sQ", chunk, 32)
    packed = chunk[40 + name_length :][:length]
    try:
        records = memoryview(decompress(packed, compression.decode(), size, checksum))  # type: ignore[arg-type]
    except Exception as error:  # each compression has errors of its own
        raise damaged(str(error), _CURE) from None
    header, offset = struct.Struct("<BQ").unpack_from, 0
    while offset < size:
        kind, length = header(records, offset)
        offset += 9 + length
        if not kind or offset > size:
            raise damaged("a chunk holds a broken record", _CURE)
        if kind in kinds:
            yield kind, records[offset - length : offset]


def _strings(record: memoryview, count: int) -> list[str]:
    strings = []
    for _ in range(count):
        (length,) = struct.unpack_from("<I", record)
        strings.append(
            bytes(record[4 : 4 + length]).decode(errors="replace")
        )  # a foreign schema may be binary
        record = record[4 + length :]
    return strings
