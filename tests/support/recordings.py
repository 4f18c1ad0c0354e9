"""Writers of small recordings: ROS bags, MDF files and ULogs."""

import struct
from pathlib import Path

import numpy as np

EPOCH = 1_790_000_000 * 10**9  # when a bag starts, in nanoseconds
BOOT = 112_000_000  # when a ULog starts, in microseconds

RADAR = "float32 range\nstring label\nfloat64[] echoes\nbool locked"


def write_bag(path, topics, *, storage="mcap", compression=None, definitions=None):
    """A bag's folder, or a ROS 1 file with `storage="ros1"`.

    `topics` maps a name to a type and a list of (seconds, fields). Fields that are left out are zero or empty.
    `compression` is "file", "message" or "storage". `demo/msg/Radar` is always defined.
    """
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    ros1 = storage == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    for name, text in {"demo/msg/Radar": RADAR, **(definitions or {})}.items():
        store.register(get_types_from_msg(text, name))
    if ros1:
        writer, encode = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin.MCAP if storage == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer, encode = rosbag2.Writer(path, version=9, storage_plugin=plugin), store.serialize_cdr
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD
            )
    with writer:
        connections = {
            name: writer.add_connection(name, kind, typestore=store) for name, (kind, _) in topics.items()
        }
        messages = [
            (time, name, kind, fields) for name, (kind, samples) in topics.items() for time, fields in samples
        ]
        for time, name, kind, fields in sorted(messages, key=lambda message: message[0]):
            writer.write(
                connections[name], EPOCH + round(time * 1e9), encode(ros_message(store, kind, fields), kind)
            )
    return Path(path)


def ros_message(store, kind, given):
    from rosbags.interfaces import Nodetype

    def build(node, detail, value):
        if node == Nodetype.NAME:
            return ros_message(store, detail, value or {})
        if node == Nodetype.BASE:
            return value or ("" if detail[0] == "string" else 0)
        (node, inner), length = detail
        value = [0] * length if value is None else value
        if node == Nodetype.BASE and inner[0] != "string":
            return np.asarray(value, dtype=inner[0])
        return [build(node, inner, item) for item in value]

    return store.types[kind](*(build(*shape, given.get(name)) for name, shape in store.fielddefs[kind][1]))


def write_mdf(path, *groups, version="4.10", compression=0):
    """Each group maps `time` and its channels' names to samples, or to the arguments of an `asammdf.Signal`.

    Its `title`, if any, is the group's name.
    """
    from asammdf import MDF, Signal

    with MDF(version=version) as mdf:
        for group in groups:
            channels = dict(group)
            time, title = np.asarray(channels.pop("time"), float), channels.pop("title", None)
            signals = []
            for name, given in channels.items():
                arguments = dict(given) if isinstance(given, dict) else {"samples": given}
                signals.append(Signal(np.asarray(arguments.pop("samples")), time, name=name, **arguments))
            mdf.append(signals, **({"acq_name": title} if title else {}))
        saved = mdf.save(path, overwrite=True, compression=compression)
    return Path(saved).replace(path)  # asammdf chooses the suffix


def write_ulog(path, topics, unlogged=()):
    """`topics` maps a name, or (name, instance), to columns: `time` in seconds, and floats or rows of floats.

    pyulog can only write a log that it has read, so this follows PX4's description of the format.
    """

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    formats, subscriptions, rows = dict.fromkeys(unlogged, "float vz;"), [], []
    for key, (topic, columns) in enumerate(topics.items()):
        name, instance = topic if isinstance(topic, tuple) else (topic, 0)
        fields = {field: np.asarray(values, "<f4") for field, values in columns.items() if field != "time"}
        formats[name] = "".join(
            f"float{f'[{values.shape[1]}]' if values.ndim > 1 else ''} {field};"
            for field, values in fields.items()
        )
        subscriptions.append(message("A", struct.pack("<BH", instance, key) + name.encode()))
        for row, time in enumerate(columns["time"]):
            body = b"".join(values[row].tobytes() for values in fields.values())
            rows.append((row, message("D", struct.pack("<HQ", key, BOOT + round(time * 1e6)) + body)))
    parts = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", BOOT), message("B", bytes(40))]
    parts += [message("F", f"{name}:uint64_t timestamp;{text}".encode()) for name, text in formats.items()]
    Path(path).write_bytes(b"".join([*parts, *subscriptions, *(data for _, data in sorted(rows))]))
    return Path(path)
