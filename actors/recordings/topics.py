"""A ROS topic: the fields of its messages, and how to decode them, through rosbags."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from actors.traces import TraceError

Message = tuple[
    int, int, bytes | memoryview
]  # the topic's key in its file, nanoseconds, and the encoded message

NUMBER, TEXT, SEVERAL = "number", "text", "several"


@dataclass(frozen=True)
class Topic:
    name: str
    encoding: str  # of the messages: "cdr" in ROS 2, or "ros1"
    type: str
    language: str  # of the definition: "ros2msg", "ros2idl" or "ros1msg"
    definition: str  # empty in a bag from before ROS 2 Iron
    distribution: str = ""


class MessageType:
    """Raises TraceError if the topic's messages can't be decoded."""

    def __init__(self, topic: Topic) -> None:
        from rosbags.typesys import Stores, get_typestore

        if topic.encoding not in ("cdr", "ros1"):
            raise TraceError(
                f"The topic {topic.name!r} is encoded as {topic.encoding!r}, not as ROS messages. "
                "Export its values as a table."
            )
        self._topic = topic
        self._name = topic.type.replace("/", "/msg/") if topic.type.count("/") == 1 else topic.type
        self._store: Any = None
        self._types: dict[str, Any]
        try:
            if topic.definition.strip():
                # ROS 1 defines no types for its `time` and `duration`. The empty store has them.
                self._types = get_typestore(Stores.EMPTY).fielddefs | _parse(topic, self._name)
            else:
                standard = Stores.__members__.get(f"ROS2_{topic.distribution.upper()}", Stores.ROS2_HUMBLE)
                self._store = get_typestore(standard)
                self._types = self._store.fielddefs
            # The kind of each field by its path, such as `.pose.covariance[]`.
            self.fields = dict(self._walk("", self._name))
        except Exception:  # the definition is missing, incomplete or malformed
            raise TraceError(
                f"The bag has no usable definition of {topic.type!r}, the type of {topic.name!r}. "
                "Convert the bag to MCAP with `ros2 bag convert`, where that type's package is installed."
            ) from None

    def decoder(self) -> Callable[[bytes | memoryview], Any]:
        from rosbags.typesys import Stores, get_typestore

        if self._store is None:
            self._store = get_typestore(Stores.EMPTY)
            self._store.register(self._types)
        decode = (
            self._store.deserialize_cdr if self._topic.encoding == "cdr" else self._store.deserialize_ros1
        )
        return lambda data: decode(data, self._name)

    def _walk(self, path: str, name: str) -> Iterator[tuple[str, str]]:
        from rosbags.interfaces import Nodetype

        for field, (node, detail) in self._types[name][1]:
            inner = f"{path}.{field}"
            if node in (Nodetype.ARRAY, Nodetype.SEQUENCE):
                yield inner, SEVERAL
                inner, (node, detail) = f"{inner}[]", detail[0]
            if node == Nodetype.NAME:
                yield inner, SEVERAL
                yield from self._walk(inner, detail)
            else:
                yield inner, TEXT if detail[0] in ("string", "wstring") else NUMBER


def _parse(topic: Topic, name: str) -> dict[str, Any]:
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    types: dict[str, Any] = {}
    if topic.language.endswith("idl"):
        for part in re.split(r"^=+\nIDL: .*\n", topic.definition, flags=re.MULTILINE):
            if part.strip():
                types |= get_types_from_idl(part)
    else:
        types = get_types_from_msg(topic.definition, name)
    # rosbags writes these names into Python code, and runs it. Constants are of no use here.
    names = [*types, *(field for _, fields in types.values() for field, _ in fields)]
    if not all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_/]*", each) for each in names):
        raise ValueError("not a name")
    return {each: ([], fields) for each, (_, fields) in types.items()}
