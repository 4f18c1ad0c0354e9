"""Folders that a released version wrote, each beside what it read from them. They are never rewritten."""

import ast
import contextlib
import copy
import inspect
import json
import re
import shutil
from dataclasses import fields
from pathlib import Path

import pytest

import weakspot
from orchestrator.store.disk import DiskJournal
from orchestrator.store.events import FORMAT, TYPES, Purpose
from orchestrator.store.run import STATES, Run
from tests.formats.facts import facts, ledger_facts
from tests.support.campaigns import rows
from tests.support.project import QUIET, ROOT, read_csv

FOLDERS = sorted(path.parent for path in (ROOT / "tests/formats").glob("*/*/ledger.jsonl"))
CURRENT = ROOT / "tests/formats" / str(FORMAT)
each_folder = pytest.mark.parametrize("original", FOLDERS, ids=lambda path: f"{path.parent.name}-{path.name}")


def as_then(now, then):
    """`now`, less the keys that later versions have added."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: as_then(value, then[key]) for key, value in now.items() if key in then}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(as_then, now, then))
    return now


def records(pattern):
    """Of the folders that began in the current format."""
    paths = sorted(path for path in CURRENT.rglob(pattern) if "migrated" not in path.parts)
    return [list(DiskJournal(path).read_new()) for path in paths]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def events(ledgers):
    return [event for ledger in ledgers for record in ledger for event in record["events"]]


@each_folder
def test_it_opens_whole(project, original):
    shutil.copytree(original, "c")
    exported, known = (
        read_csv(original.with_suffix(".csv").read_text()),
        json.loads(original.with_suffix(".json").read_text()),
    )
    assert as_then(read_csv(project.cli("export", "c").out), exported) == exported
    assert as_then(facts(Path("c")), known) == known
    assert (
        json.loads(project.cli("report", "c", "--json").out)["failures"]
        == known["status"]["target"]["failures"]
    )


@each_folder
def test_it_resumes_and_no_run_is_lost_or_made_again(project, original):
    shutil.copytree(original, "c")
    before, made = rows(weakspot.open("c")), []
    budget = project.status("c")["target"]["used"] + 5
    if original.name == "pool":
        assert "still failing" in project.cli("replay", "c", status=1).out
        project.cli("run", "c", "--set", f"target.runs={budget}", *QUIET)
    else:
        recorded = json.loads(original.with_suffix(".json").read_text())["campaign"]
        with pytest.warns(match="Changed"):
            campaign = weakspot.create(
                recorded,
                "c",
                overrides={"target.runs": budget, "target.confirm": False, "target.timeout": None},
            )
        if original.name == "space":
            campaign.run(
                {"target": lambda scenario, seed: made.append(seed) or 1.0, "fast": len, "fine": len}
            )
        if original.name == "compared":  # it has its answer, and so makes no run
            campaign.run({"target": len, "proxy": len})
            budget -= 5
        if original.name in ("requirements", "calibrated"):
            campaign.run({"target": lambda scenario, seed: made.append(seed) or {"jerk": 1}, "proxy": len})
    campaign = weakspot.open("c")
    while runs := campaign.ask():
        for run in runs:
            made.append(run.seed)
            campaign.tell(run, 1.0)
    status, after = project.status("c"), {row["id"]: row for row in rows(campaign)}
    assert status["state"] == ("waiting" if status["unknown"] else "finished")
    assert status["target"]["used"] == budget
    assert all(after[row["id"]] == row for row in before if row["state"] != "pending")
    waiting = {row["seed"] for row in before if row["state"] == "pending"}
    assert {row["seed"] for row in before} & set(made) == waiting and len(made) == len(set(made))


@each_folder
def test_reading_it_writes_nothing(project, original):
    shutil.copytree(original, "c")
    before = contents("c")
    for command in (["status"], ["export"], ["report", "--json"]):
        project.cli(command[0], "c", *command[1:])
    assert contents("c") == before


@pytest.mark.parametrize("earlier", range(1, FORMAT))
def test_a_kill_at_any_byte_of_the_migration_leaves_a_folder_that_opens_and_goes_on(project, earlier):
    shutil.copytree(ROOT / f"tests/formats/{earlier}/manual", "c")
    ledger, campaign = Path("c/ledger.jsonl"), weakspot.open("c")
    old, before = ledger.read_bytes(), rows(campaign)
    pending = next(row["id"] for row in before if row["state"] == "pending")
    campaign.tell(pending, 0.125)
    new, after = ledger.read_bytes(), rows(campaign)
    assert new.startswith(old) and b'"migrated"' in new and after != before
    for size in range(len(old), len(new), 17):
        ledger.write_bytes(new[:size])
        assert rows(campaign) == (after if size == len(new) - 1 else before)
        campaign.tell(pending, 0.125)
        assert rows(campaign) == after and ledger.read_bytes().count(b'"migrated"') == 1


def test_format_1s_runs_get_their_purposes(project):
    exported = read_csv(project.cli("export", ROOT / "tests/formats/1/space").out)
    for row in exported:
        if row["system"] == "target":
            assert row["purpose"] == ("retry" if row["retry_of"] else row["origin"])
    assert {row["purpose"] for row in exported if row["system"] != "target"} == {
        "initial",
        "pairing",
        "screening",
        "imported",
    }


def linked_from_the_manual(name):
    """The source file to which the format's page leaves the fields."""
    (path,) = re.findall(rf"\[`{name}`\]\((.*?)\)", (ROOT / "docs/folder-format.md").read_text())
    return ROOT / "docs" / path


def test_the_current_formats_folders_hold_every_event_field_and_state():
    found = events(records("ledger.jsonl"))
    found.append({"event": "migrated", "format": FORMAT})
    assert json.dumps(found[-1], separators=(",", ":")) in (CURRENT / "migrated/ledger.jsonl").read_text()
    for name, kind in TYPES.items():
        written = {key for event in found if event["event"] == name for key in event}
        assert {"event", *kind.model_fields} - written <= {"task"}, name
        assert kind.__doc__ and linked_from_the_manual("events.py").samefile(inspect.getfile(kind)), name
    runs = [
        run
        for path in CURRENT.glob("*.json")
        for run in json.loads(path.read_text())["ledger"]["runs"].values()
    ]
    assert {run["state"] for run in runs} == set(STATES)
    assert {run["origin"] for run in runs} == {
        "initial",
        "search",
        "audit",
        "compare",
        "envelope",
        "repeat",
        "shrink",
        "imported",
    }
    assert not [field.name for field in fields(Run) if not any(run[field.name] for run in runs)]
    chunks = [chunk for log in records("proxies/*.jsonl") for chunk in log]
    assert {chunk["numbering"] for chunk in chunks} == set("pdic")
    purposes = {run["purpose"] for run in runs} | {
        p for chunk in chunks for p in chunk.get("purposes", {}).get("values", ())
    }
    assert purposes | {"replay", "calibration"} == set(Purpose)
    docstring = ast.get_docstring(ast.parse(linked_from_the_manual("proxy_columns.py").read_text()))
    documented = re.findall(r"\w+", " ".join(re.findall(r"^    (\w+(?:, \w+)*)", docstring, re.MULTILINE)))
    assert {key for chunk in chunks for key in chunk} - {"seq", "crc"} <= set(documented)
    assert not [key for key in chunks[0] | {"rows": 0, "x": 0} if not any(chunk.get(key) for chunk in chunks)]


def test_a_field_that_was_no_longer_read_would_be_noticed():
    ledgers, unnoticed = records("ledger.jsonl"), set()
    for name, key in {(event["event"], key) for event in events(ledgers) for key in event if key != "event"}:
        changed = copy.deepcopy(ledgers)
        for event in events(changed):
            if event["event"] == name and key in event:
                event[key] = "other" if event[key] is None else type(event[key])()
        with contextlib.suppress(KeyError, ValueError, TypeError):
            if list(map(ledger_facts, changed)) == list(map(ledger_facts, ledgers)):
                unnoticed.add(f"{name}.{key}")
    assert unnoticed == {"driver_started.host"}  # which is for people


def test_they_name_no_machine():
    for path in (ROOT / "tests/formats").glob("*/**/*"):
        if path.is_file() and path.suffix != ".pyc":
            assert not re.search(rb"/(tmp|home|root|Users|var|work)/", path.read_bytes()), path
    assert {event.get("home", "/project") for event in events(records("ledger.jsonl"))} == {"/project"}
