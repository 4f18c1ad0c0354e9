import math
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from actors import logs
from actors.host.outcomes import read_result
from actors.judging import judged
from actors.logs import Log, Wanted, read_log
from actors.traces import TraceError, same_unit, trace_file
from orchestrator.campaign.formulas import parse_formula

NAN = math.nan
GAP = Wanted(["gap"])


def read(tmp_path, text, wanted=GAP):
    (tmp_path / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_log(tmp_path / "log.csv", wanted)


def returned(columns, wanted=GAP):
    """As it comes from a system's own process."""
    return Log.of_columns(read_result({"trace": columns}, [], with_trace=True)["trace"], wanted).trace()


@pytest.mark.parametrize(
    "text",
    [
        "time,gap\n0,9\n0.5,1.5\n",
        "\ufefftime;gap\r\n0;9\r\n0,5;1,5\r\n;\r\n",
        "time,gap\r0,9\r0.5,1.5\r".encode("utf-16"),
        '\n, Time, "Gap (m)",\n0, 0, 9,\n1, 0.5, 1.5,\n\n',
        "time,gap\n０,９\n０．５,１．５\n",
        "time\tstate\tgap\n0\tgo\t9\n0.5\tstop\t1.5",
        "Test drive 7\nDate,2026-03-04\n\nTime [ms],Gap [m]\n0,9\n500,1.5\nEnd of log\nMax,9\n",
        "".join(f"setting {n};on\n" for n in range(300)) + "time;gap;speed\n0;9;1\n0.5;1.5;1\n",
        '"Time","Gap"\n"ms","m"\n"uint32","float"\n0,9\n500,1.5\n',
        "time_us,gap\n0,9\n# marker\n500000,1.5\n",
        "# TimeUS,gap\n0,9\n500000,1.5\n",
        "t/ms,T [°C],gap\n0,20,9\n500,19,1.5\n",
        "time,gap\n0,9\ntime,gap\n0.5,1.5\n",
        "Time,gap\n14:03:00.000,9\n14:03:00.500,1.5\n",
        "Time;gap\n23:59:59,75;9\n00:00:00,25;1,5\n",
        "Time,gap\n59:59.9,9\n00:00.4,1.5\n",
        "Timestamp,gap\n2026-03-29T01:59:59.9+01:00,9\n2026-03-29T03:00:00.4+02:00,1.5\n",
        "Date Time,gap\n3/4/2026 11:59:59.5 PM,9\n3/5/2026 12:00:00 AM,1.5\n",
        "time,Gap,gap,GAP (ft)\n0,1,9,1\n0.5,1,1.5,1\n",
        'time,gap,Temp,Temp,fix,pose\n0,9,1,2,NO FIX,"[1, 2]"\n0.5,1.5,1,2,7,"[3, 4]"\n',
        "time,gap,other\n0,9,1\n0.5,1.5,1\n0.",
        '"time","gap"\n"0","9"\n"0.5","1.5"\n"0.',
    ],
)
def test_a_log_as_loggers_write_it_gives_the_same_trace(tmp_path, text):
    trace = read(tmp_path, text)
    assert (trace["time"], trace["gap"]) == ([0, 0.5], [9, 1.5])


@pytest.mark.parametrize("cut", range(1, 14))
def test_a_last_row_that_is_cut_anywhere_gives_no_other_number(tmp_path, cut):
    whole = "time,gap\n" + "".join(f"{10 + row / 10:.3f},12.345\n" for row in range(20))
    trace = read(tmp_path, whole[:-cut])
    assert set(trace["gap"]) - {None} == {12.345} and trace["time"][-1] in (11.8, 11.9)


def test_a_last_row_with_no_line_end_is_whole(tmp_path):
    rows = [f"{row},{row + 0.5}" for row in range(20)]
    assert read(tmp_path, "\n".join(["time,gap", *rows, "20,1"]))["gap"][-1] == 1


def test_an_empty_cell_is_no_sample_and_any_other_text_is_unknown(tmp_path):
    trace = read(tmp_path, "time,gap,on\n0,1.5,true\n1,,FALSE\n1,n/a\n2,nan,1\n", Wanted(["gap", "on"]))
    assert repr(trace) == repr(
        {"time": [0.0, 1.0, 1.0, 2.0], "gap": [1.5, None, NAN, NAN], "on": [1.0, 0.0, None, 1.0]}
    )
    assert "cell B4 (gap)" in trace.problems["gap"]


def test_the_campaign_says_only_what_the_log_does_not(tmp_path):
    wanted = Wanted(["gap"], time="clock", unit="us", signals={"gap": "Lead range"})
    assert read(tmp_path, "clock,lead range (m)\n0,9\n500000,1\n", wanted) == {
        "time": [0, 0.5],
        "gap": [9, 1],
    }
    assert read(tmp_path, "clock (ms),Lead range\n0,9\n500,1\n", wanted)["time"] == [0, 0.5]
    assert returned({"time": [0, 0.5], "gap": [9, 1]}, wanted) == {"time": [0, 0.5], "gap": [9, 1]}


START = datetime(2026, 3, 4, 14, 3)
STAMPS = [START, START + timedelta(seconds=0.5)]
TYPED_TIMES = [
    STAMPS,
    [timedelta(0), timedelta(seconds=0.5)],
    [time(14, 3), time(14, 3, 0, 500_000)],
    np.array(STAMPS, "datetime64[ns]"),
    np.array([0, 500_000_000], "timedelta64[ns]"),
]


@pytest.mark.parametrize("times", TYPED_TIMES)
def test_a_time_that_has_a_type_needs_no_unit(tmp_path, times):
    pq.write_table(pa.table({"time": times, "gap": [9, 1]}), tmp_path / "log.parquet")
    frame = pd.DataFrame({"time": times, "gap": [9, 1]})
    traces = [read_log(tmp_path / "log.parquet", GAP), returned(frame), returned(frame.set_index("time"))]
    traces += [returned({"time": column, "gap": [9, 1]}) for column in (times, list(times))]
    if isinstance(times, list):
        book = Workbook()
        for row in [("time", "gap"), *zip(times, (9, 1), strict=True)]:
            book.active.append(row)
        book.save(tmp_path / "log.xlsx")
        traces.append(read_log(tmp_path / "log.xlsx", GAP))
    for trace in traces:
        assert (trace, trace.units) == ({"time": [0, 0.5], "gap": [9, 1]}, {"time": "s"})


def test_a_system_may_return_anything_in_the_signals_that_no_formula_uses():
    columns = {"Time": range(2), "gap": np.array([1, 2]), "on": (True, np.False_), "slow": [None, 1]}
    unused = {"pose": np.ones((2, 2)), "state": ["go", "stop"], "final": 3, "short": [1]}
    assert returned(columns | unused) == {"time": [0, 1], "gap": [1, 2], "on": [1, 0], "slow": [None, 1]}


def why(trace, text="always(gap > 0)", **layout):
    needs = {"metrics": [], "formulas": {"f": parse_formula(text)}, "names": {"f": "f"}}
    outcome = judged({"metrics": {}, "trace": trace}, needs | {"log": {"names": ["gap"], **layout}})
    return outcome.get("error") or outcome["metrics"]["f"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([{"time": 0}], "is a list. Give a dict"),
        ({"step": [0], "gap": [1]}, "columns are step, gap"),
        ({"time": []}, "no samples"),
        ({"time": [0, 1], "gap": [1]}, "'gap' has 1 samples, but its time has 2"),
        ({"time": [0, 1], "gap": 3}, "'gap' is 3"),
        ({"time": [0, 1], "gap": [1, "2"]}, "'gap', at sample 2"),
        ({"time": [0, 1], "gap": np.ones((2, 2))}, "'gap', at sample 1"),
        ({"time": [0, 1], "gap": [1, 10**400]}, "at sample 2"),
        ({"time": [0, 2, 1], "gap": [1, 1, 1]}, "sample 3: the time goes back"),
        ({"time": [0, NAN], "gap": [1, 1]}, "sample 2: this is no time"),
        ({"time": [0, 1], "gaps": [1, 1]}, "Did you mean 'gaps'"),
    ],
)
def test_a_malformed_trace_is_refused(columns, message):
    assert message in why(columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("0,1\n1,2\n", "No column holds the time"),
        ("time,gap\n", "no row with a time"),
        ("time,gap,gap\n0,1,2\n1,1,2\n", "may both be 'gap'"),
        ("time,gap,time,speed\n0,1,0,1\n1,1,2,1\n", "may both be 'time'"),
        ("time,gap\n0,1\n1,1,5\n2,1\n", "B3 (gap): it is followed by a cell with no heading"),
        ("time,gap\n12:00,1\n12:01,1\n", "A2 (time)"),
        ("time,gap\n0,1\nlost,-5\n2,1\n", "A3 (time): this is no time"),
        ("time,gap\n0,1\n1,1\n,-5\n", "A4 (time): this is no time"),
        ("time,gap\nNaN,-5\n1,1\n2,1\n", "A2 (time): this is no time"),
        ("time,gap\n0,1\n1,1\n#REF!,-5\n", "A4 (time): this is no time"),
        ("time,gap\n0,1\n1,1\n0,1\n", "A4 (time): the time goes back"),
        ("time;gap\n0;1.234\n1;2.345\n", "B2 (gap): '1.234' may mean"),
    ],
)
def test_a_malformed_file_is_refused_with_its_name_and_the_place(tmp_path, text, message):
    try:
        said = why(read(tmp_path, text))
    except TraceError as error:
        said = str(error)
    assert message in said and "log.csv" in said


@pytest.mark.parametrize(
    ("times", "is_refused"),
    [
        (range(0, 12_000, 100), True),
        (range(12_000), True),
        ([1.7e12 + 1.5 * step for step in range(20)], True),
        (range(120), False),
        ([1.7e9 + step / 10 for step in range(120)], False),
    ],
)
def test_a_time_with_no_unit_is_seconds_unless_the_formula_would_read_next_to_nothing(times, is_refused):
    trace, text = {"time": times, "gap": [1.0] * len(times)}, "always[0,10](gap > 0)"
    assert "has no unit" in why(trace, text) if is_refused else why(trace, text) == 1
    assert "has no unit" not in str(why(trace, text, unit="ms"))


def test_size_is_limited_in_what_is_judged_and_other_signals_give_way(monkeypatch):
    monkeypatch.setattr(logs, "MAX_VALUES", 30)
    assert list(returned(dict.fromkeys(["a", "b", "time", "gap"], range(10)))) == ["time", "gap", "a"]
    with pytest.raises(TraceError, match="over 30 values"):
        returned(dict.fromkeys(["time", "gap"], range(16)))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("m/s^2", "m/s²", True),
        ("°", "Degrees", True),
        ("kph", "km/h", True),
        ("m", "ft", False),
        ("mW", "MW", False),
        ("m/s", "km/h", False),
    ],
)
def test_a_unit_may_be_spelled_in_several_ways(one, other, same):
    assert same_unit(one, other) == same


@given(
    times=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3),
    signals=st.dictionaries(
        st.text("ab é,;\"'=-", min_size=1).filter(lambda name: name == " ".join(name.split())),
        st.lists(st.floats() | st.none(), min_size=3, max_size=3),
    ),
)
def test_a_trace_survives_its_file_exactly(tmp_path_factory, times, signals):
    trace = Log.of_columns({**signals, "time": sorted(times)}, Wanted()).trace()
    assert repr(read(tmp_path_factory.mktemp("trace"), trace_file(trace), Wanted())) == repr(trace)


def test_a_name_stays_text_in_a_spreadsheet():
    assert trace_file({"time": [0.0], "=1+1": [2.0]}) == b"time,'=1+1\n0.0,2.0\n"
