"""The files of a ROS bag: which they are, and the topics and encoded messages in each."""

import re
import shutil
import sqlite3
import sys
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path, PureWindowsPath
from typing import Any, Protocol

from actors.recordings.channels import damaged, starts_with
from actors.recordings.mcap import MCAP_MAGIC, McapFile
from actors.recordings.topics import Message, Topic
from actors.traces import TraceError

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SQLITE_MAGIC = b"SQLite format 3\0"
_ROS1_MAGIC = b"#ROSBAG V2.0\n"
_METADATA_KEY = "rosbag2_bagfile_information"


class BagFile(Protocol):
    topics: dict[int, Topic]
    span: list[int]  # when the first and last messages were received, in nanoseconds; empty if it has none
    cut_off: bool

    def messages(self, keys: Collection[int]) -> Iterator[Message]:
        """The messages of these topics, in any order."""


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return _has_metadata(path) or bool(_numbered_files(path))
    if starts_with(path, _SQLITE_MAGIC):
        try:
            with closing(_connect(path)) as database:
                tables = _tables(database)
        except sqlite3.Error:
            tables = set()
        # With no table to be seen, it may be a bag that is damaged, or all in its write-ahead log.
        return {"topics", "messages"} <= tables if tables else path.suffix == ".db3"
    if path.name.endswith((".mcap.zstd", ".db3.zstd")):
        return starts_with(path, ZSTD_MAGIC)
    return starts_with(path, (MCAP_MAGIC, _ROS1_MAGIC))


def open_bag(path: Path, scratch: Path) -> tuple[list[BagFile], bool]:
    """The bag's files, and whether the recorder was cut off."""
    unlisted = path.is_dir() and not _has_metadata(path)
    if unlisted:
        paths = _numbered_files(path)
        if missing := set(range(min(paths), max(paths))) - paths.keys():
            raise TraceError(f"File number {min(missing)} of the bag is missing. Copy the whole folder.")
        parts = [paths[number] for number in sorted(paths)]
        if len(parts) > 1 and not parts[-1].stat().st_size:  # begun, and never written
            parts.pop()
    else:
        parts = _listed_files(path) if path.is_dir() else [path]
    files = [_open(part, scratch / str(number)) for number, part in enumerate(parts)]
    for part, file in zip(parts[:-1], files, strict=False):
        if file.cut_off:
            raise damaged(f"{part.name} is cut short, though later files follow it")
    return files, unlisted or any(file.cut_off for file in files)


def zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def _has_metadata(folder: Path) -> bool:
    metadata = folder / "metadata.yaml"
    if not metadata.is_file():
        return False
    with metadata.open("rb") as file:
        return _METADATA_KEY.encode() in file.read(4096)


def _numbered_files(folder: Path) -> dict[int, Path]:
    """The files that the recorder named after their folder. It writes `metadata.yaml` only when it ends."""
    pattern = re.compile(rf"{re.escape(folder.resolve().name)}_(\d{{1,6}})\.(mcap|db3)(\.zstd)?")
    # A file that was being compressed is there twice, and the plain one is whole.
    paths = sorted(folder.iterdir(), reverse=True)
    return {int(match[1]): path for path in paths if (match := pattern.fullmatch(path.name))}


def _listed_files(folder: Path) -> list[Path]:
    from ruamel.yaml import YAML

    try:
        metadata = YAML(typ="safe").load(folder / "metadata.yaml")[_METADATA_KEY]
        paths = [folder / PureWindowsPath(name).name for name in metadata["relative_file_paths"]]
    except Exception:  # not YAML, or not of this shape
        raise damaged("its metadata.yaml lists no files", "Write it anew with `ros2 bag reindex`.") from None
    for path in paths:
        if not path.is_file():
            raise TraceError(f"Its metadata.yaml lists {path.name}, which is missing. Copy the whole folder.")
    return paths


def _open(path: Path, copy: Path) -> BagFile:
    name = path.name
    if starts_with(path, ZSTD_MAGIC):
        with zstd().open(path) as packed, copy.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        path = copy
    if starts_with(path, MCAP_MAGIC):
        return McapFile(path)
    if starts_with(path, _SQLITE_MAGIC):
        return _SqliteFile(path, copy)
    if starts_with(path, _ROS1_MAGIC):
        return _Ros1File(path)
    raise damaged(f"{name} is neither MCAP nor SQLite")


def _connect(path: Path) -> sqlite3.Connection:
    """Opens a database with no lock and no journal, so that nothing is written beside it."""
    return sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)


def _tables(database: sqlite3.Connection) -> set[str]:
    return {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}


class _SqliteFile:
    """A `.db3` file. The reader in rosbags would miss the messages that a crash left in the write-ahead log."""

    def __init__(self, path: Path, copy: Path) -> None:
        journals = {ending: Path(f"{path}{ending}") for ending in ("-wal", "-journal")}
        journals = {
            ending: file for ending, file in journals.items() if file.is_file() and file.stat().st_size
        }
        self.cut_off = bool(journals)
        if journals:
            for ending, file in {"": path, **journals}.items():
                shutil.copyfile(file, f"{copy}{ending}")
            with closing(sqlite3.connect(copy)) as database:
                database.execute("PRAGMA journal_mode = DELETE")  # applies the journal
            path = copy
        self._path = path

        with closing(_connect(path)) as database:
            tables = _tables(database)
            definitions, distribution = {}, ""
            if "message_definitions" in tables:
                query = "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
                definitions = {kind: (language, text) for kind, language, text in database.execute(query)}
            if "schema" in tables:
                (distribution,) = database.execute("SELECT ros_distro FROM schema").fetchone() or ("",)
            self.topics = {}
            for key, name, encoding, kind in database.execute(
                "SELECT id, name, serialization_format, type FROM topics"
            ):
                language, text = definitions.get(kind, ("", ""))
                self.topics[key] = Topic(name, encoding, kind, language, text, distribution)
            query = "SELECT (SELECT min(timestamp) FROM messages), (SELECT max(timestamp) FROM messages)"
            self.span = [time for time in database.execute(query).fetchone() if time is not None]

    def messages(self, keys: Collection[int]) -> Iterator[Message]:
        # A zeroed part of the file reads as rows with no topic. `coalesce` shows them, though the column is NOT NULL.
        query = (
            "SELECT topic_id, timestamp, data FROM messages "
            f"WHERE coalesce(topic_id + 0, -1) IN (-1, {', '.join('?' * len(keys))})"
        )
        with closing(_connect(self._path)) as database:
            for message in database.execute(query, list(keys)):
                if message[0] is None:
                    raise damaged("some of its messages are blank")
                yield message


class _Ros1File:
    cut_off = False  # such a bag has no index, and is refused

    def __init__(self, path: Path) -> None:
        from rosbags.rosbag1 import Reader, ReaderError

        self._path = path
        try:
            with Reader(path) as reader:
                # Its `end_time` lies just after the last message.
                self.span = [reader.start_time, reader.end_time - 1] if reader.message_count else []
                self.topics = {
                    each.id: Topic(each.topic, "ros1", each.msgtype, "ros1msg", each.msgdef.data)
                    for each in reader.connections
                }
        except ReaderError as error:
            raise damaged(str(error), "Repair it with `rosbag reindex`.") from None

    def messages(self, keys: Collection[int]) -> Iterator[Message]:
        from rosbags.rosbag1 import Reader

        with Reader(self._path) as reader:
            for connection, received, data in reader.messages(
                [c for c in reader.connections if c.id in keys]
            ):
                yield connection.id, received, data
