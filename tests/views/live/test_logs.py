"""A run gets its log later, or another one, through the one picker."""

from pathlib import Path

import pytest

from tests.support.campaigns import rows
from tests.support.live import WITH_FORMULA, recorded, track
from tests.support.recordings import write_mdf

pytestmark = pytest.mark.slow

CLOSE, WIDE = ("close.csv", b"time,gap\n0,9\n1,1\n"), ("wide.csv", b"time,gap\n0,9\n1,5\n")


def waiting_logs():
    return [path.name for path in Path("tmp").glob("weakspot-log-*/*")]


def kept(row):
    return [Path("runs/c", file).read_bytes() for file in row["attachments"].split()]


def test_a_log_is_added_and_replaced_once_and_each_is_kept_as_it_came(serve):
    campaign = track(WITH_FORMULA)
    campaign.tell(campaign.ask(1)[0], {"jerk": 1, "kind": "late"})
    server = serve("runs/c")
    add, stale = server.form("t0001", "runs/"), server.form("t0001", "runs/")
    assert add("log")["field"] == add("log", log=("photo.jpg", b"\xff\xd8\xff\0"))["field"] == "log"
    assert all("go" in add("log", log=WIDE) for _ in range(2))
    assert (rows(campaign)[0]["metric.apart"], rows(campaign)[0]["failed"]) == (3, False)
    assert "see" in stale("log", log=CLOSE, operator="night shift")

    recording = write_mdf(Path("right.mf4"), {"time": [0, 1], "gap": [9.0, 1.0]}).read_bytes()
    replace = server.form("t0001", "runs/")
    refused = replace("log", log=("Fahrt 7.MF4", recording))
    again = {"received_log": refused["received_log"], "reason": "another run's"}
    asked = replace("log", again)
    assert refused["field"] == "reason" and "apart is now broken" in asked["doubts"][0]
    assert rows(campaign)[0]["failed"] is False and "Fahrt_7.MF4" in waiting_logs()
    assert "go" in replace("log", again, confirmed=asked["digest"])
    assert replace("log", again) == {"send_log_again": True} and "Fahrt_7.MF4" not in waiting_logs()
    row = rows(campaign)[0]
    assert (row["metric.apart"], row["metric.jerk"], row["kind"], row["failed"]) == (-1, 1, "late", True)
    assert kept(row) == [WIDE[1], recording] and len(recorded("amended")) == 2

    server.process.popen.terminate()
    server.process.end()
    assert waiting_logs() == []


def test_the_page_asks_before_a_log_overturns_an_entry_or_goes_unjudged(serve):
    campaign = track(WITH_FORMULA)
    agrees, contradicted, broken, told = campaign.ask(4)
    for run in (agrees, contradicted, told):
        campaign.tell(run, {"apart": True, "jerk": 1})
    campaign.tell(broken, error="the logger hung")
    server = serve("runs/c")
    assert "not judged" in server.form("t0001", "runs/")("attach", files=WIDE)["doubts"][0]
    assert "go" in server.form("t0001", "runs/")("log", log=WIDE)
    for run in (contradicted, broken):
        press = server.form(run.id, "runs/")
        assert "go" in press("log", log=CLOSE, confirmed=press("log", log=CLOSE)["digest"])
    press = server.form(told.id, "runs/")
    campaign.tell(told, {"trace": {"time": [0, 1], "gap": [9, 4]}})
    assert "see" in press("log", log=CLOSE)
    assert [row["metric.apart"] for row in rows(campaign)] == [3, -1, -1, 2]
