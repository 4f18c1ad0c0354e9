"""Logs from a person and from a system, through to the record."""

import json

import numpy as np
import pytest

import weakspot
from tests.support.project import QUIET
from tests.support.recordings import write_bag, write_mdf, write_ulog

SPACE = "[space]\nx = { low = 0.0, high = 1.0 }\n"
APART = '[requirements.apart]\nholds = "always[0,2] (gap > 2)"\n'
MANUAL = "[target]\nmanual = true\nruns = 4\n"
TIMES, GAPS = [0, 1, 2, 3], [9.0, 8.0, 1.5, -7.0]  # the last is after the window


def copying(log, name=None):
    command = ["cp", "-r", log, f"{{run_dir}}/{name or log}"]
    return f"[target]\ncommand = {json.dumps(command)}\nruns = 1\n"


def by_hand(project, text, asked=4):
    campaign = weakspot.create(project.write("c.toml", text + SPACE + MANUAL), "runs/c")
    campaign.ask(asked)
    return campaign


def tell(project, run, log, status=0):
    return project.cli("tell", "runs/c", "--id", run, "--score", log, status=status)


def write_table(path):
    path.write_text(
        "Drive 7\nTime;Range\nms;m\n" + "".join(f"{t}000;{g}\n" for t, g in zip(TIMES, GAPS, strict=True))
    )


def write_radar(storage):
    samples = [(time, {"range": gap}) for time, gap in zip(TIMES, GAPS, strict=True)]
    return lambda path: write_bag(path, {"/radar": ("demo/msg/Radar", samples)}, storage=storage)


@pytest.mark.parametrize(
    ("log", "write", "channel"),
    [
        ("trace.csv", write_table, "Range"),
        ("drive", write_radar("mcap"), "/radar.range"),
        ("drive", write_radar("db3"), "/radar.range"),
        ("drive.mf4", lambda path: write_mdf(path, {"time": TIMES, "Range": GAPS}), "Range"),
        (
            "drive.ulg",
            lambda path: write_ulog(path, {"radar": {"time": TIMES, "range": GAPS}}),
            "radar.range",
        ),
    ],
)
def test_each_format_gives_one_value_by_hand_by_import_and_from_a_system(project, log, write, channel):
    write(project.path / log)
    text = f'{APART}[trace]\nsignals = {{ gap = "{channel}" }}\n'
    by_hand(project, text)
    tell(project, "t0001", log)
    project.cli("import", "runs/c", project.write("old.csv", f"x,apart\n0.5,{log}\n"), "--system=target")
    project.cli("run", project.write("d.toml", text + SPACE + copying(log)), *QUIET, without_ray=True)
    rows = project.rows() + project.rows(folder="runs/d")
    assert [row["score"] for row in rows if row["state"] == "done"] == ["-0.5"] * 3


def test_channels_at_different_rates_are_judged_together_and_kept(project):
    fast = {"time": [step / 10 for step in range(31)], "speed": [10.0] * 31}
    write_mdf(project.path / "a.mf4", fast, {"time": [0.05, 1, 2.05, 3], "gap": [30.0, 20.0, 5.0, 30.0]})
    by_hand(project, '[requirements.headway]\nholds = "always (gap / speed > 1)"\n')
    tell(project, "t0001", "a.mf4")
    assert project.rows()[0]["score"] == "-0.5"
    kept = (project.path / "runs/c/traces/t0001.csv").read_text().splitlines()
    assert kept[:3] == ["time,gap,speed", "0.0,,10.0", "0.05,30.0,"]


def test_a_simulator_that_stops_at_the_crash_has_failures_and_no_errors(project):
    def fly(scenario):
        heights = [10 - 2 * scenario["x"] * second for second in range(11)]
        heights = heights[: next((s + 1 for s, height in enumerate(heights) if height <= 0), None)]
        return {"trace": {"time": range(len(heights)), "alt": heights}}

    table = {
        "name": "c",
        "failure": {"holds": "always[0,10] (alt > 0)"},
        "target": {"manual": True, "runs": 8},
    }
    campaign = weakspot.create(table | {"space": {"x": {"low": 0.0, "high": 1.0}}}, "runs/c")
    campaign.run({"target": fly})
    verdicts = [(row["failed"] == "true", float(row["x.x"]) >= 0.5) for row in project.rows()]
    assert set(verdicts) == {(True, True), (False, False)}


def test_a_failure_is_recorded_by_hand_though_it_cut_another_formula_short(project):
    by_hand(project, APART + '[requirements.arrives]\nholds = "eventually[0,60] (gap > 50)"\n')
    project.write("crash.csv", "time,gap\n0,9\n1,0\n")
    project.write("short.csv", "time,gap\n0,9\n1,9\n2,9\n")
    tell(project, "t0001", "crash.csv")
    assert "neither broken nor met" in tell(project, "t0002", "short.csv", status=2).err
    assert [(row["state"], row["failed"]) for row in project.rows()[:2]] == [
        ("done", "true"),
        ("pending", ""),
    ]


@pytest.mark.parametrize(
    ("heading", "layout"),
    [
        ("time,gap", 'unit = "ms"'),
        ("clock,gap", 'time = "clock"\nunit = "ms"'),
        ("time_ms,d", "signals.gap = 'd'"),
    ],
)
def test_a_run_whose_log_could_not_be_judged_is_judged_once_the_campaign_says_how(project, heading, layout):
    project.write("trace.csv", f"{heading}\n0,9\n1000,8\n2000,1.5\n3000,-7\n")
    text = APART + SPACE + copying("trace.csv")
    project.cli("run", project.write("c.toml", text), *QUIET, without_ray=True, status=None)
    assert [row["state"] for row in project.rows()] == ["error"]
    project.cli("run", project.write("c.toml", f"{text}[trace]\n{layout}\n"), *QUIET, without_ray=True)
    assert [(row["state"], row["score"]) for row in project.rows()] == [("done", "-0.5")]


def test_a_later_formula_reads_a_kept_trace_in_seconds_and_the_old_value_stays(project):
    layout = '[trace]\nunit = "ms"\n'
    by_hand(project, APART + layout)
    project.write("log.csv", "time,gap,Speed (m/s)\n0,9,1\n1000,8,2\n2000,1.5,3\n3000,-7,4\n")
    tell(project, "t0001", "log.csv")
    with pytest.warns(UserWarning, match="Changed"):
        by_hand(project, APART + '[requirements.slow]\nholds = "always[0,1] (speed < 9)"\n' + layout)
    row = project.rows()[0]
    assert (row["metric.apart"], row["metric.slow"]) == ("-0.5", "7.0")


def test_a_log_in_another_unit_is_refused_from_a_person_and_not_judged_from_a_system(project):
    campaign = by_hand(project, APART, asked=2)
    for name, unit in (("a", "m"), ("b", "ft"), ("c", "metres")):
        project.write(f"{name}.csv", f"time,gap ({unit})\n0,9\n1,9\n2,9\n")
    project.write("old.csv", "x,apart\n0.1,a.csv\n0.2,b.csv\n")
    assert "in ft" in project.refused("import", "runs/c", "old.csv", "--system=target")
    tell(project, "t0001", "a.csv")
    assert "in ft, and that of t0001 has it in m" in tell(project, "t0002", "b.csv", status=2).err
    tell(project, "t0002", "c.csv")
    assert "in ft" in project.refused("amend", "runs/c", "--id", "t0002", "--score", "b.csv", "--reason", "r")
    for _ in range(2):  # nor does it gain a value later
        campaign.run({"target": lambda scenario: {"trace": {"time": [0, 1, 2], "gap (ft)": [9, 9, 9]}}})
        assert [row["state"] for row in project.rows()] == ["done", "done", "error", "error"]


def test_a_scorer_gets_seconds_and_held_values_and_is_stopped_only_by_a_column_that_it_uses(project):
    project.write("score.py", "def late(scenario, log):\n    return log['time'][-1] + sum(log['gap'])\n")
    text = f'[failure]\nabove = 9.0\n{SPACE}{MANUAL}scorer = "score.py:late"\n'
    weakspot.create(project.write("c.toml", text), "runs/c").ask(2)
    project.write("a.csv", "Time [ms],Gap [m],fix,fix\n0,1.5,NO FIX,1\n500,,3,1\n1000,2.5,3,1\n")
    project.write("b.csv", "Time [ms],Gap [m]\n0,1\n500,lost\n1000,2\n")
    tell(project, "t0001", "a.csv")
    assert project.rows()[0]["score"] == "6.5"
    assert "cell B3" in tell(project, "t0002", "b.csv", status=2).err


def test_a_formula_that_reads_the_first_sample_is_refused_before_any_run(project):
    project.write("c.toml", f'[requirements.apart]\nholds = "gap > 2"\n{SPACE}{MANUAL}')
    assert "line 2" in (said := project.refused("check", "c.toml")) and "`always (gap > 2)`" in said


def test_a_recording_whose_end_is_lost_can_fail_but_not_pass_for_good(project):
    by_hand(project, '[requirements.apart]\nholds = "always (range > 2)"\n')
    for name, gaps in (("far", [9, 9, 9]), ("near", [9, 1, 9])):
        samples = [(time, {"range": gap}) for time, gap in enumerate(gaps)]
        (file,) = write_bag(project.path / name, {"/radar": ("demo/msg/Radar", samples)}).glob("*.mcap")
        project.write(f"{name}.mcap", "").write_bytes(file.read_bytes()[:-20])
    assert "never closed" in tell(project, "t0001", "far.mcap", status=2).err
    tell(project, "t0001", "near.mcap")
    assert project.rows()[0]["score"] == "-1.0"


def write_recording(form, path, gaps, beats):
    """A radar's `range`, and a channel that no formula uses. Both map times to values."""
    channels = {"radar": ("range", gaps), "heart": ("data", beats)}
    if form == "mdf":
        return write_mdf(path, *({"time": list(s), name: list(s.values())} for name, s in channels.values()))
    if form == "ulog":
        topics = {topic: {"time": list(s), name: list(s.values())} for topic, (name, s) in channels.items()}
        return write_ulog(path, topics)
    topics = {
        "/radar": ("demo/msg/Radar", [(time, {"range": gap}) for time, gap in gaps.items()]),
        "/heart": ("std_msgs/msg/Float64", [(time, {"data": beat}) for time, beat in beats.items()]),
    }
    return write_bag(path, topics, storage=form)


@pytest.mark.parametrize("form", ["mcap", "db3", "ros1", "mdf", "ulog"])
def test_a_channel_that_is_silent_for_part_of_a_recording_is_no_pass(project, form):
    by_hand(project, '[requirements.apart]\nholds = "always (range > 2)"\n')
    beats = {tick / 10: 1.0 for tick in range(101)}
    for name, ticks in {"dies": range(50), "late": range(50, 101), "whole": range(1, 99)}.items():
        # Whole numbers that always change, as a state would that is written only then.
        write_recording(form, project.path / f"{name}.log", {t / 10: 9.0 + t % 2 for t in ticks}, beats)
    assert "between 4.9 s and 10 s" in tell(project, "t0001", "./dies.log", status=2).err
    assert "between 0 s and 5 s" in tell(project, "t0001", "./late.log", status=2).err
    write_recording(form, project.path / "near.log", {0.0: 9.0, 0.1: 1.0}, beats)
    tell(project, "t0001", "./whole.log")
    tell(project, "t0002", "./near.log")
    assert [row["score"] for row in project.rows()[:2]] == ["7.0", "-1.0"]


def test_a_long_trace_is_kept_as_arrays_for_later_formulas_and_plots(project):
    time = np.arange(120_001) / 1000
    fast, slow = {"time": time, "gap": 130.5 - time}, {"time": time[5::100], "speed": time[5::100]}
    write_mdf(project.path / "a.mf4", fast, slow)
    layout = '[trace]\nsignals = { speed = "speed" }\n'
    by_hand(project, APART + layout)
    tell(project, "t0001", "a.mf4")
    (project.path / "a.mf4").unlink()
    kept = project.path / "runs/c/traces/t0001.npz"
    with np.load(kept, allow_pickle=False) as arrays:
        assert arrays["values/speed"].tolist() == time[5::100].tolist()
        assert np.flatnonzero(arrays["sampled/speed"])[:2].tolist() == [5, 105]
    with pytest.warns(UserWarning, match="Changed"):
        by_hand(project, APART + '[requirements.slow]\nholds = "always[0,100] (speed < 90)"\n' + layout)
    row = project.rows()[0]
    assert (float(row["metric.apart"]), float(row["metric.slow"])) == pytest.approx((126.5, -9.905))
    project.cli("report", "runs/c")
    assert "speed" in (project.path / "runs/c/report.html").read_text().partition("t0001")[2]
    tell(project, "t0002", str(kept))
    assert kept.read_bytes() == kept.with_stem("t0002").read_bytes()
    np.savez("other.npz", **{"values/time": np.array([{}])})
    assert "no trace that weakspot kept" in tell(project, "t0003", "./other.npz", status=2).err


def test_a_new_log_takes_the_old_ones_kind_and_further_metrics_away(project):
    project.write(
        "own.py",
        "def score(scenario, log):\n"
        "    least = min(log['gap'])\n"
        "    return {'score': least} | ({'kind': 'crash', 'depth': -least} if least < 0 else {})",
    )
    text = f'[failure]\nbelow = 0.0\n{SPACE}{MANUAL}scorer = "own.py:score"\n'
    weakspot.create(project.write("c.toml", text), "runs/c").ask(2)
    tell(project, "t0001", project.write("wrong.csv", "time,gap\n0,1\n1,-2\n"))
    project.cli("tell", "runs/c", "--id", "t0002", "--score", 4, "--kind", "wobble")
    assert [project.rows()[0][key] for key in ("kind", "metric.depth")] == ["crash", "2.0"]
    right = project.write("right.csv", "time,gap\n0,5\n1,4\n")
    for run in ("t0001", "t0002"):
        project.cli("amend", "runs/c", "--id", run, "--score", right, "--reason", "the right log")
    found = [(row["score"], row["kind"], row.get("metric.depth", "")) for row in project.rows()]
    assert found == [("4.0", "", ""), ("4.0", "wobble", "")]


def test_a_person_who_leaves_a_value_out_gets_no_advice_for_a_system(project):
    by_hand(project, APART + '[requirements.smooth]\nmetric = "jerk"\nabove = 1.0\n')
    said = tell(project, "t0001", project.write("log.csv", "time,gap\n0,5\n2,4\n")).err
    assert "no value was given for jerk" in said
    said = project.cli("tell", "runs/c", "--id", "t0002", "--metric", "jerk=0.5").err
    assert "neither a log nor" in said and "Return" not in said
    later = {"requirements.far.holds": "eventually (gap > 9)"}
    with pytest.warns() as notices:
        weakspot.create("c.toml", "runs/c", overrides=later)
    assert "t0002: the run has no trace." in str(notices[-1].message)
