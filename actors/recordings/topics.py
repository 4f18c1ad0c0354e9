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
        self._types: dict[str, Any] = {}
        try:
            if topic.definition.strip():
                # ROS 1 defines no types for its `time` and `duration`. The empty store has them.
                known = get_typestore(Stores.EMPTY).fielddefs | _parse(topic, self._name)
            else:
                standard = Stores.__members__.get(f"ROS2_{topic.distribution.upper()}", Stores.ROS2_HUMBLE)
                known = get_typestore(standard).fielddefs
            self._add_type(self._name, known)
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

    def _add_type(self, name: str, known: dict[str, Any]) -> None:
        """Takes over a type and those inside it, without their constants."""
        from rosbags.interfaces import Nodetype

        def adopted(node: Any, detail: Any) -> Any:
            if node == Nodetype.NAME:
                self._add_type(detail, known)
            elif node != Nodetype.BASE:
                detail = adopted(*detail[0]), detail[1]
            elif detail[0] == "byte":  # rosbags reads it as signed, which it is only in ROS 1
                detail = "uint8" if self._topic.encoding == "cdr" else "int8", 0
            return node, detail

        fields = known[name][1]
        # rosbags writes these names into Python code, and runs it.
        if not all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_/]*", each) for each in (name, *dict(fields))):
            raise ValueError("not a name")
        self._types[name] = [], [(field, adopted(*shape)) for field, shape in fields]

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

    if not topic.language.endswith("idl"):
        return get_types_from_msg(topic.definition, name)
    types: dict[str, Any] = {}
    # The included files are all there, one after another, but rosbags can't parse an `#include`.
    text = re.sub(r"^[ \t]*#.*", "", topic.definition, flags=re.MULTILINE)
    for part in re.split(r"^=+\nIDL: .*\n", text, flags=re.MULTILINE):
        if part.strip():
            types |= get_types_from_idl(part)
    return types
