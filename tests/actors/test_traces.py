import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from actors import traces
from actors.traces import TraceError, checked_trace, read_trace, trace_csv

NAN = math.nan


def test_columns_become_lists_of_floats():
    given = {"time": range(2), "a": np.array([1, 2]), "b": (True, np.False_), "c": [NAN, None]}
    assert repr(checked_trace(given)) == repr(
        {"time": [0.0, 1.0], "a": [1.0, 2.0], "b": [1.0, 0.0], "c": [NAN, NAN]}
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([{"time": 0}], "is a list. Give a dict"),
        ({"t": [0]}, r"no 'time', only \['t'\]"),
        ({"time": []}, "no samples"),
        ({"time": [0, 1], "a": [1]}, "'a' has 1 samples, but its 'time' has 2"),
        ({"time": [0, 1], "a": 3}, "'a' is 3. Give a list"),
        ({"time": [0, 1], "a": "12"}, "'a' is '12'. Give a list"),
        ({"time": [0, 1], "a": [1, "2"]}, "'a' is '2' at sample 2"),
        ({"time": [0, 1], "a": np.ones((2, 2))}, "'a' is .* at sample 1"),
        ({"time": [0, 1], "a": [1, 10**400]}, "at sample 2"),
        ({"time": [0, 1, 1]}, "from 1.0 to 1.0 at sample 3"),
        ({"time": [0, NAN]}, "'time' is nan at sample 2"),
        ({"time": [0], 3: [1]}, "named 3"),
    ],
)
def test_a_malformed_trace_is_refused(columns, message):
    with pytest.raises(TraceError, match=message):
        checked_trace(columns)


@pytest.mark.parametrize(
    "data",
    [
        b"time,gap,on\n0,1.5,true\n0.5,,FALSE\n",
        b"\xef\xbb\xbftime;gap;on\r\n0;1,5;True\r\n0,5;;false\r\n;;\r\n",
        b"time\tstate\tgap\ton\n0\tgo\t1.5\t1\n0.5\tstop\t\t0",
        b'\n, time, "gap", on,\n0, 0, 1.5, 1,\n1, 0.5, N/A, 0,\n\n',
        "time,gap,on\r0,1.5,1\r0.5,nan,0\r".encode("utf-16"),
    ],
)
def test_the_usual_dialects_are_read(tmp_path, data):
    (tmp_path / "trace.csv").write_bytes(data)
    assert repr(read_trace(tmp_path / "trace.csv")) == repr(
        {"time": [0.0, 0.5], "gap": [1.5, NAN], "on": [1.0, 0.0]}
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "no such file"),
        (b"", "no column named 'time'"),
        (b"0,1\n1,2\n", "no column named 'time'"),
        (b"time,a\n", "no samples"),
        (b"time,a,a\n0,1,2\n", "2 columns are named 'a'"),
        (b"time,a\n0,1\n1\n", "Line 3 has 1 cells"),
        (b"time,a\n0,1,5\n", "Line 2 has 3 cells"),
        (b"time,a\n12:00,1\n", "Line 2 has '12:00' as its time"),
        (b"time,a\n1,1\n0,1\n", "must rise"),
        (b"time,\xff\n", "Byte 6 is not UTF-8"),
        pytest.param(b'time,a\n0,"' + b"x" * 200_000, "not valid CSV", id="open quote"),
    ],
)
def test_a_malformed_file_is_refused_by_name(tmp_path, data, message):
    if data is not None:
        (tmp_path / "trace.csv").write_bytes(data)
    with pytest.raises(TraceError, match=rf"trace\.csv: .*{message}"):
        read_trace(tmp_path / "trace.csv")


def test_size_is_limited(tmp_path):
    with (tmp_path / "trace.csv").open("wb") as file:
        file.truncate(traces.MAX_FILE_BYTES + 1)
    with pytest.raises(TraceError, match="over 128 MiB"):
        read_trace(tmp_path / "trace.csv")
    with pytest.raises(TraceError, match="over 5,000,000 values"):
        checked_trace({"time": range(traces.MAX_VALUES + 1)})


@given(
    times=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3, unique=True),
    signals=st.dictionaries(
        st.text("ab é,;\"'=-", min_size=1).filter(lambda name: name == name.strip()),
        st.lists(st.floats(), min_size=3, max_size=3),
    ),
)
def test_a_trace_survives_its_file_exactly(tmp_path_factory, times, signals):
    trace = checked_trace({**signals, "time": sorted(times)})
    path = tmp_path_factory.mktemp("trace") / "trace.csv"
    path.write_text(trace_csv(trace), encoding="utf-8")
    assert repr(read_trace(path)) == repr(trace)


def test_a_name_stays_text_in_a_spreadsheet():
    assert trace_csv({"time": [0.0], "=1+1": [2.0]}) == "time,'=1+1\n0.0,2.0\n"
