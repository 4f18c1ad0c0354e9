"""Judges a formula on two channels of 500 MB files: two in MDF, and one in MCAP.

    python -m benchmarks.logs [--megabytes 500] [--repeats 5] [--folder DIR]

Each reading has a fresh process. The product and the format's own library take turns, with the file in the
page cache and their imports done. Exits with 1 if a goal is missed.
"""

import argparse
import importlib
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from actors.judging import judged
from actors.logs import Wanted, read_log
from actors.traces import TraceError
from orchestrator.campaign.formulas import parse_formula
from tests.support.recordings import EPOCH, ros_message

MOST_MEGABYTES = 500
MOST_RATIO = 1.5  # to the time that the library takes to read the two channels
FORMULA = "always ((speed > 5) implies (gap > 2))"
CHANNELS = {
    ".mf4": {"speed": "VehicleSpeed", "gap": "LeadRange"},
    ".mcap": {"speed": "/odom.twist.twist.linear.x", "gap": "/radar/lead.range"},
}
# Each group's rate in Hz, its number of channels, and the one among them that the formula uses.
MDF_GROUPS = {
    "drive-100Hz.mf4": [(1000, 16, None), (100, 140, "VehicleSpeed"), (10, 270, "LeadRange")],
    "drive-1kHz.mf4": [(1000, 16, "VehicleSpeed"), (100, 140, "LeadRange"), (10, 270, None)],
}


def speed(seconds):
    return 15 + 10 * np.sin(seconds / 20)


def gap(seconds):
    return 20 + 19 * np.cos(seconds / 7)


def write_mdf(path, megabytes):
    """A test drive, whose channels are 32-bit floats."""
    from asammdf import MDF, Signal

    seconds = megabytes * 1e6 / sum(rate * (8 + 4 * count) for rate, count, _ in MDF_GROUPS[path.name])
    generator = np.random.default_rng(0)
    with MDF(version="4.10") as mdf:
        for rate, count, used in MDF_GROUPS[path.name]:
            times = np.arange(round(seconds * rate)) / rate + 0.03 / rate  # no two groups share a time
            samples = {
                f"Ecu{rate}_{number}": generator.random(len(times), "f4")
                for number in range(count - bool(used))
            }
            if used:
                samples[used] = (speed if used == "VehicleSpeed" else gap)(times).astype("f4")
            mdf.append([Signal(values, times, name=name) for name, values in samples.items()])
        mdf.save(path, overwrite=True)


def write_mcap(path, megabytes):
    """A robot's bag in zstd chunks: an IMU at 200 Hz, odometry at 50, a range at 20, and 50 kB pictures at 15."""
    from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
    from rosbags.typesys import Stores, get_typestore

    generator = np.random.default_rng(0)
    topics = {
        "/imu": (200, "sensor_msgs/msg/Imu", lambda t: {"angular_velocity": {"z": generator.normal()}}),
        "/odom": (50, "nav_msgs/msg/Odometry", lambda t: {"twist": {"twist": {"linear": {"x": speed(t)}}}}),
        "/radar/lead": (20, "sensor_msgs/msg/Range", lambda t: {"range": gap(t)}),
        "/camera": (
            15,
            "sensor_msgs/msg/CompressedImage",
            lambda t: {"data": generator.integers(256, size=50_000)},
        ),
    }
    store = get_typestore(Stores.ROS2_HUMBLE)
    writer = Writer(path.with_suffix(""), version=9, storage_plugin=StoragePlugin.MCAP)
    writer.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)
    with writer:
        connections = {
            name: writer.add_connection(name, kind, typestore=store) for name, (_, kind, _) in topics.items()
        }
        for tick in range(round(600 * megabytes / 0.757)):
            for name, (rate, kind, fields) in topics.items():
                if tick % (600 // rate) == 0:
                    data = store.serialize_cdr(ros_message(store, kind, fields(tick / 600)), kind)
                    writer.write(connections[name], EPOCH + tick * 10**9 // 600, data)
    next(path.with_suffix("").glob("*.mcap")).rename(path)


def read_with_asammdf(path):
    from asammdf import MDF

    with MDF(path) as mdf:
        return [len(signal) for signal in mdf.select(list(CHANNELS[path.suffix].values()))]


def read_with_rosbags(path):
    from rosbags.highlevel import AnyReader

    samples = {"/odom": [], "/radar/lead": []}
    with AnyReader([path]) as reader:
        for connection, received, data in reader.messages(
            [c for c in reader.connections if c.topic in samples]
        ):
            message = reader.deserialize(data, connection.msgtype)
            value = message.twist.twist.linear.x if connection.topic == "/odom" else message.range
            samples[connection.topic].append((received, value))
    return [len(each) for each in samples.values()]


def judge(path, keep_trace=False):
    """As a worker or `weakspot tell` does. For a target run they also keep the two signals."""
    log = {"names": ["speed", "gap"], "signals": CHANNELS[path.suffix]}
    needs = {
        "metrics": [],
        "formulas": {"safe": parse_formula(FORMULA)},
        "names": {"safe": "safe"},
        "log": log,
    }
    outcome = judged({"metrics": {}, "trace": read_log(path, Wanted(**log))}, needs, keep_trace=keep_trace)
    return outcome["metrics"]["safe"]


def measure(reader, path):
    """Runs in the fresh process."""
    is_mdf = path.suffix == ".mf4"
    importlib.import_module("asammdf" if is_mdf else "rosbags.highlevel")
    read = {
        "library": read_with_asammdf if is_mdf else read_with_rosbags,
        "judged": judge,
        "judged and kept": partial(judge, keep_trace=True),
    }[reader]
    start = time.perf_counter()
    try:
        result = read(path)
    except TraceError as error:
        result = str(error)
    seconds = time.perf_counter() - start
    # Unlike `ru_maxrss`, this peak is not inherited from the parent.
    kilobytes = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print(json.dumps({"seconds": seconds, "megabytes": kilobytes * 1024 / 1e6, "result": result}))


def compare(path, repeats):
    """Prints the median time and the peak memory of each reader. Returns whether the goals are met."""
    runs = {"library": [], "judged": [], "judged and kept": []}
    for _ in range(repeats):
        for reader, its_runs in runs.items():
            command = [sys.executable, "-m", "benchmarks.logs", "--measure", reader, path]
            its_runs.append(json.loads(subprocess.check_output(command).splitlines()[-1]))
    seconds = {reader: statistics.median(run["seconds"] for run in each) for reader, each in runs.items()}
    samples = " and ".join(f"{count:,}" for count in runs["library"][0]["result"])
    print(f"{path.name}: {path.stat().st_size / 1e6:.0f} MB, {samples} samples")
    met = True
    for reader, its_runs in runs.items():
        ratio, memory = seconds[reader] / seconds["library"], max(run["megabytes"] for run in its_runs)
        line = f"  {reader:16} {seconds[reader]:6.2f} s  {ratio:5.2f} ×  {memory:5.0f} MB"
        if isinstance(its_runs[0]["result"], str):
            met, line = False, f"  {reader:16} refused: {its_runs[0]['result']}"
        elif reader != "library":
            line += f"  robustness {its_runs[0]['result']:.3f}"
            if ratio > MOST_RATIO or memory >= MOST_MEGABYTES:
                met, line = False, f"{line}  goal missed"
        print(line, flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--megabytes", type=float, default=500)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--folder", type=Path, help="keeps the files, and uses those that it has")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure[0], Path(arguments.measure[1]))
        return
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name, write in (dict.fromkeys(MDF_GROUPS, write_mdf) | {"drive.mcap": write_mcap}).items():
            if not (folder / name).exists():
                write(folder / name, arguments.megabytes)
            met &= compare(folder / name, arguments.repeats)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
