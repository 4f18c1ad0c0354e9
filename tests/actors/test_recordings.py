import gc
import shutil
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from actors.recordings import is_recording, read_recording, recordings_in
from actors.traces import TraceError
from tests.support.recordings import BOOT, write_bag, write_mdf, write_ulog

TIMES = [0.0, 0.000001, 0.5, 2.0]
GAPS = [9.0, 7.5, 1.25, 4.0]
NAN = float("nan")


def radar(times=TIMES, gaps=GAPS):
    return "demo/msg/Radar", [(t, {"range": gap, "label": "car"}) for t, gap in zip(times, gaps, strict=True)]


def floats(*samples):
    return "std_msgs/msg/Float64", [(time, {"data": value}) for time, value in samples]


def lone(folder):
    (file,) = (path for path in folder.iterdir() if path.name != "metadata.yaml")
    return file


def read(path, name):
    return read_recording(path, [name])[name]


def values(path, name):
    return read(path, name).values.tolist()


def refusal(path, name):
    with pytest.raises(TraceError) as raised:
        read(path, name)
    return str(raised.value)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def bag(**options):
    return lambda path: write_bag(path, {"/lead": radar()}, **options)


def mdf(**options):
    return lambda path: write_mdf(path, {"time": TIMES, "lead.range": GAPS}, **options)


FORMATS = {
    "mcap folder": bag(),
    "db3 folder": bag(storage="db3"),
    "lone mcap": lambda path: lone(bag()(path)),
    "lone db3": lambda path: lone(bag(storage="db3")(path)),
    "compressed chunks": bag(compression="storage"),
    "compressed files": bag(storage="db3", compression="file"),
    "lone compressed file": lambda path: lone(bag(compression="file")(path)),
    "compressed messages": bag(storage="db3", compression="message"),
    "ros 1": bag(storage="ros1"),
    "mdf 3": mdf(version="3.30"),
    "mdf 4": mdf(),
    "mdf 4.2": mdf(version="4.20"),
    "compressed mdf": mdf(compression=2),
    "ulog": lambda path: write_ulog(path, {"lead": {"time": TIMES, "range": GAPS}}),
}


@pytest.fixture(params=FORMATS)
def recording(request, tmp_path):
    return FORMATS[request.param](tmp_path / "Prüfung")


def test_every_format_gives_the_same_samples_and_stays_untouched(recording, tmp_path):
    before = contents(tmp_path)
    names = ["lead.range", "range", "Lead.Range"]
    channels = read_recording(recording, names)
    assert is_recording(recording)
    assert list(channels) == names
    for channel in channels.values():
        assert (channel.time.tolist(), channel.values.tolist(), channel.cut_off) == (TIMES, GAPS, False)
        assert channel.time.dtype == channel.values.dtype == np.float64
    assert "lead.range'" in refusal(recording, "lead.rnage")
    assert "lead.range'" in refusal(recording, "rnage")
    assert contents(tmp_path) == before


def test_the_recordings_in_a_folder_are_found_once_each(tmp_path):
    (tmp_path / "log/2026-01-05").mkdir(parents=True)
    flight = FORMATS["ulog"](tmp_path / "log/2026-01-05/09_00_00.ulg")
    drive = bag()(tmp_path / "drive")
    (tmp_path / "latest.ulg").symlink_to(flight)
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "notes.mf4").write_text("MDF     is the format that we use")
    (tmp_path / "log/metadata.yaml").write_text("robot: 7")
    with closing(sqlite3.connect(tmp_path / "settings.db3")) as database:
        database.execute("CREATE TABLE gains (p)")
    assert recordings_in(tmp_path) == [drive, flight]
    assert recordings_in(tmp_path / "absent") == []


def test_a_node_reads_without_our_package_and_names_a_missing_library(tmp_path):
    from ray import cloudpickle

    modules = [module for name, module in sys.modules.items() if name.startswith("actors.")]
    fresh = [m for m in modules if m.__name__ not in cloudpickle.cloudpickle.list_registry_pickle_by_value()]
    for module in fresh:
        cloudpickle.register_pickle_by_value(module)
    try:
        shipped = cloudpickle.dumps(read_recording)
    finally:
        for module in fresh:
            cloudpickle.unregister_pickle_by_value(module)
    script = """
import pathlib, pickle, sys
sys.modules.update(actors=None, asammdf=None)
read = pickle.load(sys.stdin.buffer)
for path in sys.argv[1:]:
    try:
        print(read(pathlib.Path(path), ["range"])["range"].values.tolist())
    except ValueError as error:
        print(error)
"""
    paths = [FORMATS[name](tmp_path / name) for name in ("mcap folder", "ulog", "mdf 4")]
    output = (
        subprocess.check_output([sys.executable, "-c", script, *paths], input=shipped).decode().splitlines()
    )
    assert output[:2] == [str(GAPS)] * 2
    assert "pip install '.[logs]'" in output[2]


class TestBags:
    @pytest.fixture
    def robot(self, tmp_path):
        topics = {
            "/odom": ("nav_msgs/msg/Odometry", [(1.0, {"pose": {"pose": {"position": {"x": 3.0}}}})]),
            "/joints": (
                "sensor_msgs/msg/JointState",
                [(0.5, {"position": [1, 2, 3]}), (1.5, {"position": [4]})],
            ),
            "/path": ("geometry_msgs/msg/Polygon", [(1.0, {"points": [{"y": 5.0}, {"y": 6.0}]})]),
            "/speed": floats((0.0, 1.0)),
            "/Speed": floats((0.0, 2.0)),
            "/front": radar(),
            "/rear": radar([], []),
            "/leg": ("demo/msg/Leg", [(1.0, {"from": 8, "mode": -1})]),
        }
        return write_bag(tmp_path / "run", topics, definitions={"demo/msg/Leg": "int8 from\nbyte mode"})

    def test_names_reach_into_messages(self, robot):
        expected = {
            "/odom.pose.pose.position.x": [3.0],
            "position.x": [3.0],
            "/odom.pose.covariance[35]": [0.0],
            "/joints.position[2]": [3.0, NAN],
            "/joints.position[-1]": [3.0, 4.0],
            "/path.points[1].y": [6.0],
            "speed": [1.0],
            "/Speed.data": [2.0],
            "/front.locked": [0.0] * 4,
            "/leg.from": [8.0],
            "/leg.mode": [255.0],
        }
        channels = read_recording(robot, list(expected))
        np.testing.assert_equal(
            {name: channel.values.tolist() for name, channel in channels.items()}, expected
        )
        assert read(robot, "/joints.position[0]").time.tolist() == [0.5, 1.5]

    @pytest.mark.parametrize(
        ("name", "words"),
        [
            ("range", "'/front.range', '/rear.range'"),
            ("SPEED", "'/speed.data', '/Speed.data'"),
            ("/rear.range", "no samples"),
            ("/front.label", "holds text"),
            ("/joints.position", "'/joints.position[0]'"),
            ("/joints.position[]", "'/joints.position[0]'"),
            ("/joints.positon[2]", "'/joints.position[2]'"),
            ("/joints.position[3]", "lower index"),
            ("/odom.pose.pose.position", "'/odom.pose.pose.position.x'"),
            ("/front", "'/front.range'"),
        ],
    )
    def test_what_is_not_one_number_is_refused_with_the_choices(self, robot, name, words):
        assert words in refusal(robot, name)

    @pytest.mark.parametrize("storage", ["mcap", "ros1"])
    def test_time_is_the_simulator_s_where_the_bag_has_its_clock(self, tmp_path, storage):
        def with_clock(name, seconds):
            ticks = [(wall, {"clock": {"sec": second}}) for wall, second in enumerate(seconds)]
            topics = {"/clock": ("rosgraph_msgs/msg/Clock", ticks), "/v": floats((0, 1), (0.5, 2), (2, 3))}
            return write_bag(tmp_path / name, topics, storage=storage)

        assert read(with_clock("fast", [100, 104, 108]), "v").time.tolist() == [0, 2, 8]
        assert "reset" in refusal(with_clock("reset", [100, 104, 0]), "v")

    @pytest.mark.parametrize("storage", ["mcap", "db3"])
    def test_a_split_bag_is_one_recording_with_or_without_its_metadata(self, tmp_path, storage):
        folder = tmp_path / "run"
        folder.mkdir()
        names = [f"run_{number}.{storage}" for number in range(3)]
        for number, name in enumerate(names):
            lone(write_bag(tmp_path / str(number), {"/v": floats((number, number))}, storage=storage)).rename(
                folder / name
            )
        assert recordings_in(tmp_path) == [tmp_path / "0", tmp_path / "1", tmp_path / "2", folder]
        assert (values(folder, "v"), read(folder, "v").cut_off) == ([0, 1, 2], True)
        (folder / "metadata.yaml").write_text(f"rosbag2_bagfile_information:\n  relative_file_paths: {names}")
        assert (read(folder, "v").time.tolist(), read(folder, "v").cut_off) == ([0, 1, 2], False)
        (folder / names[1]).unlink()
        assert names[1] in refusal(folder, "v")
        (folder / "metadata.yaml").unlink()
        assert "missing" in refusal(folder, "v")

    def test_a_type_may_be_defined_in_several_idl_files(self, tmp_path):
        file = lone(write_bag(tmp_path / "run", {"/lead": floats((0, 1.5))}, storage="db3"))
        parts = {
            "std_msgs/msg/Float64": '#include "demo/msg/Echo.idl"\n'
            "module std_msgs { module msg { struct Float64 { demo::msg::Echo echo; }; }; };",
            "demo/msg/Echo": "module demo { module msg { struct Echo { double range; }; }; };",
        }
        text = "".join(f"{'=' * 80}\nIDL: {name}\n{part}\n" for name, part in parts.items())
        with closing(sqlite3.connect(file, isolation_level=None)) as database:
            change = "UPDATE message_definitions SET encoding = 'ros2idl', encoded_message_definition = ?"
            database.execute(change, [text])
        assert values(file, "/lead.echo.range") == [1.5]

    def test_an_old_bag_has_only_the_standard_types(self, tmp_path):
        file = lone(write_bag(tmp_path / "run", {"/v": floats((0, 1.5)), "/lead": radar()}, storage="db3"))
        with closing(sqlite3.connect(file)) as database:
            database.executescript("DROP TABLE message_definitions; DROP TABLE schema")
        file = file.rename(tmp_path / "50% wet #2?.db3")
        assert values(file, "/v") == [1.5]
        assert "ros2 bag convert" in refusal(file, "/lead.range")
        assert "'/lead'" in refusal(file, "range")

    @pytest.mark.parametrize(
        "change",
        [
            "UPDATE topics SET serialization_format = 'protobuf' WHERE name = '/lead'",
            "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = '{]' WHERE id = 2",
            "UPDATE message_definitions SET encoded_message_definition = 'demo/Radar range' WHERE id = 2",
            "UPDATE messages SET data = x'0001' WHERE topic_id = 2",
            "UPDATE topics SET type = 'a b/msg/c' WHERE id = 2;"
            "UPDATE message_definitions SET topic_type = 'a b/msg/c' WHERE id = 2",
        ],
    )
    def test_a_broken_topic_matters_only_when_it_is_asked_for(self, tmp_path, change):
        file = lone(write_bag(tmp_path / "run", {"/v": floats((0, 1.5)), "/lead": radar()}, storage="db3"))
        with closing(sqlite3.connect(file)) as database:
            database.executescript(change)
        assert values(file, "/v") == [1.5]
        assert "'/lead'" in refusal(file, "/lead.range")

    def test_messages_that_a_crash_left_in_the_write_ahead_log_count(self, tmp_path):
        file = lone(write_bag(tmp_path / "run", {"/v": floats((0, 1.5))}, storage="db3"))
        with closing(sqlite3.connect(file, isolation_level=None)) as database:
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("INSERT INTO messages SELECT 2, topic_id, timestamp + 1000, data FROM messages")
            crashed = shutil.copytree(file.parent, tmp_path / "crashed")
        before = contents(crashed)
        channel = read(crashed, "v")
        assert (channel.time.tolist(), channel.cut_off) == ([0, 1e-6], True)
        assert contents(crashed) == before

    def test_a_zeroed_row_of_a_db3_file_is_reported(self, tmp_path):
        file = lone(write_bag(tmp_path / "run", {"/v": floats((0, 1.5), (1, 2.5), (2, 3.5))}, storage="db3"))
        data = file.read_bytes()
        end = data.index(struct.pack("<d", 2.5)) + 8
        file.write_bytes(data[: end - 27] + bytes(27) + data[end:])
        assert "damaged" in refusal(file, "v")

    @pytest.fixture
    def chunked(self, tmp_path):
        """An MCAP file of several chunks."""
        samples = [(time, {"range": time, "echoes": np.zeros(50_000)}) for time in range(9)]
        return lone(write_bag(tmp_path / "run", {"/lead": ("demo/msg/Radar", samples)}))

    def test_an_mcap_file_that_is_cut_off_gives_its_whole_chunks(self, chunked):
        data = chunked.read_bytes()
        for size, count in [(len(data) - 1, 9), (len(data) * 3 // 4, 6), (len(data) // 2, 3)]:
            chunked.write_bytes(data[:size])
            channel = read(chunked, "range")
            assert (channel.values.tolist(), channel.cut_off) == (list(range(count)), True)
        chunked.write_bytes(data[: len(data) // 2] + bytes(len(data)))  # after a loss of power
        assert values(chunked, "range") == [0, 1, 2]
        chunked.write_bytes(data[:8])
        assert "no channels" in refusal(chunked, "range")

    def test_damage_inside_an_mcap_file_is_reported(self, chunked):
        data = chunked.read_bytes()
        start = data.index(struct.pack("<f", 4.0) + b"\x01\0\0\0") - 40
        chunked.write_bytes(data[:start] + bytes(40) + data[start + 40 :])
        assert "mcap recover" in refusal(chunked, "range")

    def test_a_ros_1_bag_without_its_index_gets_the_cure(self, tmp_path):
        file = bag(storage="ros1")(tmp_path / "run.bag")
        file.write_bytes(file.read_bytes()[:4400])
        assert "rosbag reindex" in refusal(file, "range")


class TestMdf:
    def test_values_are_physical_and_invalid_samples_are_nan(self, tmp_path):
        codes = np.array([0, 1, 255, 2], "u1")
        labels = {"val_0": 255, "text_0": "not available"}
        group = {
            "time": TIMES,
            "scaled": {"samples": codes, "conversion": {"a": 0.5, "b": -1}, "unit": "km/h"},
            "computed": {"samples": codes, "conversion": {"formula": "X * 2 + 1"}},
            "patchy": {"samples": GAPS, "invalidation_bits": np.array([False, True, False, False])},
            "gear": {"samples": codes, "conversion": {"val_0": 0, "text_0": "N", "val_1": 1, "text_1": "D"}},
            "state": {"samples": codes, "conversion": {**labels, "default_addr": {"a": 1, "b": 0}}},
            "range": {"samples": codes, "conversion": {**labels, "default_addr": {"a": 0.5, "b": 0}}},
            "lost": {
                "samples": codes * 0 + 255,
                "conversion": {**labels, "default_addr": {"a": 0.5, "b": 0}},
            },
        }
        expected = {
            "scaled": [-1, -0.5, 126.5, 0],
            "computed": [1, 3, 511, 5],
            "patchy": [9, NAN, 1.25, 4],
            "gear": [0, 1, 255, 2],
            "state": [0, 1, 255, 2],
            "range": [0, 0.5, NAN, 1],
            "lost": [NAN] * 4,
        }
        channels = read_recording(write_mdf(tmp_path / "a.mf4", group), list(expected))
        np.testing.assert_equal(
            {name: channel.values.tolist() for name, channel in channels.items()}, expected
        )
        assert channels["scaled"].unit == "km/h"

    @pytest.mark.parametrize("kind", ["3.30", "4.10", "4.20", "compressed", "computed time"])
    def test_a_long_channel_is_whole_across_fragments(self, tmp_path, monkeypatch, kind):
        from asammdf import Signal
        from asammdf.blocks.conversion_utils import from_dict

        monkeypatch.setattr("actors.recordings.mdf._FRAGMENT_BYTES", 1000)
        counts = np.arange(1000.0)
        channel, expected = {"samples": counts}, counts
        if kind != "3.30":
            channel["invalidation_bits"] = counts % 7 == 0
            expected = np.where(counts % 7 == 0, NAN, counts)
        if kind == "computed time":
            channel |= {
                "flags": Signal.Flags.virtual_master,
                "virtual_master_conversion": from_dict({"a": 0.25, "b": 0}),
            }
        options = {"version": kind} if kind[0].isdigit() else {"compression": 2 * (kind == "compressed")}
        found = read(write_mdf(tmp_path / "a.mf4", {"time": counts / 4, "n": channel}, **options), "n")
        np.testing.assert_equal((found.time, found.values), (counts / 4, expected))

    def test_a_master_in_another_unit_gives_seconds(self, tmp_path):
        from asammdf import MDF

        with MDF(write_mdf(tmp_path / "a.mf4", {"time": [0, 500], "gap": [1, 2]})) as file:
            file.groups[0].channels[0].unit = "ms"
            file.save(tmp_path / "b.mf4")
        assert read(tmp_path / "b.mf4", "gap").time.tolist() == [0, 0.5]

    def test_a_name_in_several_groups_needs_its_group(self, tmp_path):
        groups = [
            {"title": title, "time": [0, 1], "Speed": [speed, speed]}
            for title, speed in [("ABS", 1.0), ("GPS", 2.0), ("GPS", 3.0)]
        ]
        file = write_mdf(
            tmp_path / "a.mf4", *groups, {"time": [0, 1], "speed": [4, 4], "nEng\\ETK:1": [5, 5]}
        )
        assert "'Speed@ABS', 'Speed@1', 'Speed@2'" in refusal(file, "Speed")
        assert [values(file, name)[0] for name in ("Speed@ABS", "Speed@2", "speed", "nEng")] == [1, 3, 4, 5]

    def test_what_is_no_series_of_numbers_is_refused_only_when_asked_for(self, tmp_path):
        file = write_mdf(
            tmp_path / "a.mf4",
            {
                "time": [0, 1],
                "gap": [1, 2],
                "note": {"samples": [b"go", b"stop"], "encoding": "utf-8"},
                "frame": np.zeros((2, 8), "u1"),
                "odd": {"samples": [1, 2], "conversion": {"formula": "X.real + len('a')"}},
            },
            {"time": [], "silent": []},
            {"time": [0, 90], "pressure": {"samples": [1, 2], "master_metadata": ("crank", 2)}},
        )
        assert values(file, "gap") == [1, 2]
        for name, words in {
            "note": "holds text",
            "frame": "several values",
            "odd": "not plain arithmetic",
            "silent": "no samples",
            "pressure": "over angle",
        }.items():
            assert words in refusal(file, name)

    @pytest.fixture
    def unfinalized(self, tmp_path):
        """As a logger leaves it: the data last and torn, and neither their length nor their count filled in."""
        file = write_mdf(tmp_path / "a.mf4", {"time": TIMES, "gap": GAPS})
        data = bytearray(file.read_bytes())
        block, group, counts = data.index(b"##DT"), data.index(b"##DG"), data.index(b"##CG")
        data += bytes(-len(data) % 8)
        struct.pack_into("<Q", data, group + 40, len(data))
        struct.pack_into("<Q", data, counts + 80, 0)
        data += b"##DT" + struct.pack("<4xQQ", 24, 0) + data[block + 24 : block + 24 + 3 * 16 + 5]
        data[:8], data[60] = b"UnFinMF ", 0b101
        file.write_bytes(data)
        return file

    def test_an_unfinalized_file_gives_its_whole_records(self, unfinalized):
        before = unfinalized.read_bytes()
        channel = read(unfinalized, "gap")
        assert (channel.time.tolist(), channel.values.tolist()) == (TIMES[:3], GAPS[:3])
        assert channel.cut_off
        assert unfinalized.read_bytes() == before

    def test_an_unfinalized_chain_of_lists_is_refused(self, unfinalized):
        data = bytearray(unfinalized.read_bytes() + bytes(3))
        block, first = data.rindex(b"##DT"), len(data)
        struct.pack_into("<Q", data, data.index(b"##DG") + 40, first)
        for following in (first + 56, 0):
            data += b"##DL" + struct.pack("<4xQQQQB3xIQ", 56, 2, following, block, 1, 1, 48)
        unfinalized.write_bytes(data)
        assert "Finalize it" in refusal(unfinalized, "gap")

    @pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
    def test_a_finalized_file_that_lacks_data_is_damaged(self, tmp_path):
        file = write_mdf(tmp_path / "a.mf4", {"time": TIMES, "gap": GAPS})
        data = bytearray(file.read_bytes())
        file.write_bytes(data[: len(data) // 2])
        assert "damaged" in refusal(file, "gap")
        gc.collect(1)
        struct.pack_into("<Q", data, data.index(b"##CG") + 80, 6)
        file.write_bytes(data)
        assert "4 of the 6 samples" in refusal(file, "gap")


class TestUlog:
    @pytest.fixture
    def flight(self, tmp_path):
        topics = {
            "position": {"time": TIMES, "vz": GAPS},
            "attitude": {"time": [-60, 1], "q": [[1, 2], [3, 4]]},
            ("baro", 0): {"time": [0], "height": [10]},
            ("baro", 1): {"time": [0], "height": [11]},
            "unstamped": {"time": [-BOOT / 1e6] * 2, "load": [1, 2]},
        }
        return write_ulog(tmp_path / "a.ulg", topics, unlogged=["setpoint"])

    def test_names(self, flight):
        expected = {
            "vz": GAPS,
            "position[0].vz": GAPS,
            "attitude.q[1]": [2, 4],
            "q[0]": [1, 3],
            "baro[1].height": [11],
        }
        assert {name: values(flight, name) for name in expected} == expected
        for name, words in {
            "baro.height": "'baro[0].height', 'baro[1].height'",
            "baro[2].height": "'baro[1].height'",
            "attitude.q": "'attitude.q[0]'",
            "setpoint.vz": "no samples",
            "load": "timestamp",
            "xxxxxxxx": "position.vz",
        }.items():
            assert words in refusal(flight, name)

    def test_a_message_from_before_the_log_holds_at_its_start(self, flight):
        assert read(flight, "q[0]").time.tolist() == [0, 1]

    @pytest.mark.parametrize("tail", [b"", bytes(4096)], ids=["torn", "zeros"])
    def test_a_torn_log_gives_its_whole_messages(self, flight, tail):
        flight.write_bytes(flight.read_bytes()[:-2] + tail)
        assert values(flight, "vz") == GAPS[:3]

    def test_damage_inside_is_reported(self, flight):
        data = flight.read_bytes()
        flight.write_bytes(data[:-34] + bytes(8) + data[-26:])
        assert "damaged" in refusal(flight, "vz")

    def test_jitter_is_sorted_and_a_reset_of_the_clock_is_refused(self, tmp_path):
        topics = {"a": {"time": [0, 1.01, 1], "x": [1, 3, 2]}, "b": {"time": [0, 5, 1], "y": [1, 2, 3]}}
        file = write_ulog(tmp_path / "a.ulg", topics)
        assert values(file, "x") == [1, 2, 3]
        assert "from 5 s to 1 s" in refusal(file, "y")
