import fcntl
import json
import os
import shutil
import subprocess
import sys
import time

import pytest

from orchestrator.store import disk
from orchestrator.store.disk import DiskJournal
from orchestrator.store.events import (
    FORMAT,
    Amended,
    Approved,
    Finished,
    Proposed,
    Released,
    Skipped,
    Started,
)
from orchestrator.store.folder import Folder
from orchestrator.store.records import seal, unseal
from orchestrator.store.recovery import recover
from orchestrator.store.storage import Damaged, Unwritable
from tests.support.campaigns import BY_HAND, pool
from tests.support.project import QUIET, WEAKSPOT, isolation, lacking
from weakspot import InputError


@pytest.fixture
def written(tmp_path):
    journal = DiskJournal(tmp_path / "journal")
    for number in range(3):
        journal.append({"value": number})
    return journal.path, journal.path.read_bytes()


def test_a_record_torn_at_any_byte_is_dropped_and_writing_goes_on(written):
    path, whole = written
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        journal = DiskJournal(path)
        kept = [record["value"] for record in journal.read_new()]
        assert kept == list(range((whole[: size + 1]).count(b"\n")))
        journal.append({"value": "new"})
        assert [record["value"] for record in DiskJournal(path).read_new()] == [*kept, "new"]


def test_damage_to_any_byte_is_reported(written):
    path, whole = written
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(Damaged, match=f"line {1 + whole[:place].count(10)}"):
            list(DiskJournal(path).read_new())


def test_a_missing_record_is_reported(written):
    path, whole = written
    path.write_bytes(b"".join(whole.splitlines(keepends=True)[::2]))
    with pytest.raises(Damaged, match="line 2: a record is missing"):
        list(DiskJournal(path).read_new())


def test_a_record_that_came_in_spite_of_the_lock_is_not_overwritten(written):
    first, second = DiskJournal(written[0]), DiskJournal(written[0])
    assert list(first.read_new()) == list(second.read_new())
    first.append({"value": "precious"})
    with pytest.raises(Unwritable, match="doesn't share locks"):
        second.append({"value": "late"})
    assert second.last()["value"] == "precious"


@pytest.mark.parametrize(
    "later",
    [
        lambda events: events[0].update(format=FORMAT + 1),
        lambda events: events.append({"event": "new"}),
        lambda events: events[0].update(new=1),
        lambda events: events[1]["campaign"].update(new=1),
    ],
    ids=["format", "event", "field", "key"],
)
def test_what_a_later_version_wrote_is_refused(project, later):
    project.cli("ask", project.write("c.toml", BY_HAND))
    path = project.path / "runs/c/ledger.jsonl"
    record = unseal(path.read_bytes().splitlines()[0])
    later(record["events"])
    path.write_bytes(seal(record) + b"\n")
    assert "Upgrade" in project.refused("status", "runs/c")


@pytest.mark.parametrize(
    "wrong",
    [
        lambda: Approved(id="t0001", who="me"),
        lambda: Approved(id="t0099"),
        lambda: Started(id="t0002"),
        lambda: Skipped(id="t0002"),
        lambda: Released(id="t0001"),
        lambda: Amended(id="t0001", metrics=None, reason="it has no result yet"),
        lambda: Started(id="t0001", receipt="../../elsewhere"),
        lambda: Proposed(id="t0001", purpose="search", batch=1),
        lambda: Proposed(id="t0009", purpose="search", batch=1, scenario={"speed": 5.0}),
        lambda: Proposed(id="../t0009", purpose="search", batch=1),
    ],
)
def test_a_wrong_event_is_refused_before_anything_is_written(project, wrong):
    project.cli("ask", project.write("c.toml", BY_HAND))
    ledger = Folder.open(project.path / "runs/c")
    before = (ledger.path / "ledger.jsonl").read_bytes()
    with pytest.raises(ValueError):
        ledger.record(Started(id="t0002"), wrong())
    assert (ledger.path / "ledger.jsonl").read_bytes() == before and not ledger.state.running


def test_a_run_that_has_a_result_is_not_started_or_finished_again(project):
    project.cli("ask", project.write("c.toml", BY_HAND))
    project.cli("tell", "runs/c", "--id", "t0001", "--score", 1)
    ledger = Folder.open(project.path / "runs/c")
    outcome = ledger.state.runs["t0001"].outcome
    for event in (Started(id="t0001", receipt="t0001.9"), Finished(id="t0001", outcome=outcome)):
        with pytest.raises(ValueError):
            ledger.record(event)
    assert ledger.state.results == ["t0001"]


def test_a_view_of_a_receipt_leaves_the_ledger_to_list_the_result_once(project):
    writer = with_a_run_under_way(project, True)
    project.write("runs/c/receipts/t0001.1.json", '{"score": 0.1}')
    folder = Folder.open(writer.path)
    before = folder.recovered_snapshot()
    assert before.state.results == ["t0001"] and folder.state.results == []
    recover(writer)
    assert folder.recovered_snapshot().state.results == folder.state.results == ["t0001"]
    project.cli("tell", "runs/c", "--id", "t0002", "--score", 1)
    folder.refresh()
    assert before.state.results == ["t0001"] and before.state.runs["t0002"].state == "pending"


def test_a_heartbeat_from_the_future_is_no_driver(project, monkeypatch):
    monkeypatch.setattr(disk, "BEAT", 0.1)
    project.cli("run", pool(project), *QUIET)
    beat = {"token": "t", "host": "elsewhere", "pid": 7, "time": time.time() + 86400}
    project.write("runs/c/driver.json", json.dumps(beat))
    assert project.status()["state"] == "finished"


def with_a_run_under_way(project, shared):
    project.cli("ask", project.write("c.toml", BY_HAND))
    ledger = Folder.open(project.path / "runs/c")
    ledger.record(Started(id="t0001", receipt="t0001.1" if shared else ""))
    return ledger


@pytest.mark.parametrize(
    "receipt", ['{"score": 0.', '{"scor": 1}', '{"score": NaN}', '{"score": "1"}', "[]", "{}"]
)
def test_a_damaged_receipt_is_no_result(project, receipt):
    ledger = with_a_run_under_way(project, True)
    for kind in ("start", "json"):
        project.write(f"runs/c/receipts/t0001.1.{kind}", receipt)
    recover(ledger)
    assert project.rows()[0]["state"] == "unknown"


@pytest.mark.parametrize(
    ("receipts", "shared", "state"),
    [
        ([], True, "pending"),
        ([], False, "unknown"),
        (["start"], True, "unknown"),
        (["start", "json"], True, "done"),
    ],
)
def test_a_run_that_a_dead_driver_left_is_settled_by_its_receipts(project, receipts, shared, state):
    ledger = with_a_run_under_way(project, shared)
    for kind in receipts:
        project.write(f"runs/c/receipts/t0001.1.{kind}", '{"score": 0.1}')
    assert project.rows()[0]["state"] == state
    recover(ledger)
    assert ledger.state.runs["t0001"].state == state
    assert (project.path / "runs/c/receipts/t0001.1.start").exists() == shared  # the attempt can't start late


@pytest.mark.slow
def test_a_driver_on_another_host_is_respected_until_it_falls_silent(project, monkeypatch):
    """Some network file systems don't carry locks, so this one's lock is free. Its clock is a day slow."""
    ledger = with_a_run_under_way(project, False)
    monkeypatch.setattr(disk, "SILENCE", 2.0)
    beat = (
        "import json, os, sys, time\nwhile True:\n"
        "  json.dump({'token': 't', 'host': 'elsewhere', 'pid': 7, 'time': time.time() - 86400}, open('new', 'w'))\n"
        "  os.replace('new', 'driver.json'); print(flush=True); time.sleep(0.1)"
    )
    with subprocess.Popen([sys.executable, "-c", beat], cwd=ledger.path, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        try:
            with pytest.raises(InputError, match="process 7 on elsewhere"):
                ledger.storage.lease.driving().__enter__()
            recover(ledger)
            assert ledger.state.runs["t0001"].state == "running"
        finally:
            other.kill()
    with ledger.storage.lease.driving():
        assert ledger.driver()["pid"] == os.getpid()
    assert ledger.driver() is None


def test_a_moved_folder_opens_and_goes_on_without_the_files_it_came_from(project):
    project.cli("run", pool(project), *QUIET)
    before = project.rows()
    shutil.move("runs/c", "moved")
    for name in ("c.toml", "pool.csv"):
        os.remove(name)
    project.cli("run", "moved", "--set", "target.runs=15", *QUIET)
    assert project.rows(folder="moved")[:12] == before and len(project.rows(folder="moved")) == 15


@pytest.mark.slow
def test_many_tells_and_a_driver_at_once_lose_nothing(project):
    proxy = '[proxy]\npython = "slow.py:run"\nruns = 100000\n'
    project.write("slow.py", "import time\ndef run(scenario):\n  time.sleep(0.01)\n  return 1")
    project.cli("ask", project.write("c.toml", BY_HAND + proxy), "-n", 12)
    driver = project.start("run", "c.toml", *QUIET)
    driver.until(lambda: project.status()["proxy"]["done"])
    tells = [
        project.start("tell", "runs/c", "--id", f"t{n:04d}", "--score", n) for n in [*range(1, 13), 1, 2]
    ]
    for tell in tells:
        tell.end()
    assert project.status()["state"] == "running"
    project.cli("stop", "runs/c")
    driver.end(1)
    assert [float(row["score"]) for row in project.rows()] == list(range(1, 13))
    assert len(project.rows("proxy")) == project.status()["proxy"]["done"]


@pytest.mark.slow
def test_a_full_disk_gives_a_clear_error_and_leaves_a_folder_that_opens(project):
    if not isolation():
        lacking("this needs a mount namespace")
    project.write("c.toml", BY_HAND.replace("runs = 12", "runs = 200"))
    project.write("s.csv", "id,min_ttc\n" + "".join(f"t{n:04d},0.1\n" for n in range(1, 201)))
    script = """
        mkdir runs; mount -t tmpfs -o size=256k none runs; "$0" ask c.toml -n 200 >/dev/null
        cat /dev/zero > runs/ballast || true
        "$0" tell runs/c s.csv 2> full.txt || echo $? >> full.txt
        "$0" status runs/c --json > before.json
        rm runs/ballast; "$0" tell runs/c s.csv; "$0" status runs/c --json > after.json
    """
    subprocess.run(
        [*isolation(), "unshare", "-m", "sh", "-ec", script, WEAKSPOT], check=True, capture_output=True
    )
    said = (project.path / "full.txt").read_text()
    assert "No space left" in said and "Traceback" not in said and said.endswith("1\n")
    done = [
        json.loads((project.path / f"{when}.json").read_text())["target"]["done"]
        for when in ("before", "after")
    ]
    assert done == [0, 200]


@pytest.mark.slow
def test_the_locks_of_a_vanished_machine_are_broken_and_those_of_a_suspended_driver_are_not(
    project, monkeypatch
):
    """NFS 3 keeps them. Here this process holds them in its place."""
    monkeypatch.setattr(disk, "SILENCE", 0.5)
    monkeypatch.setattr(disk, "BEAT", 0.1)
    project.cli("run", pool(project), *QUIET)
    more = ("run", "runs/c", "--set", "target.runs=15", *QUIET)
    beat = {"token": "t", "host": os.uname().nodename, "pid": os.getpid(), "time": time.time() - 86400}
    with open("runs/c/driver.lock") as driving, open("runs/c/write.lock") as writing:
        for file in (driving, writing):
            fcntl.flock(file, fcntl.LOCK_EX)
        project.write("runs/c/driver.json", json.dumps(beat))
        assert project.status()["state"] == "running" and "already has a driver" in project.refused(*more)
        project.write("runs/c/driver.json", json.dumps(beat | {"host": "vanished"}))
        assert project.status()["state"] == "finished"
        project.cli(*more)
        assert project.status()["target"]["done"] == 15
