"""Folders that a released version wrote, each beside what it read from them. They are never rewritten."""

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
from orchestrator.ledger.journal import FileJournal
from orchestrator.ledger.ledger import FORMAT
from orchestrator.ledger.state import STATES, Run, State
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
    return [list(FileJournal(path).read_new()) for path in sorted(CURRENT.rglob(pattern))]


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
    campaign = weakspot.open("c")
    while runs := campaign.ask():
        for run in runs:
            made.append(run.seed)
            campaign.tell(run, 1.0)
    status, after = project.status("c"), {row["id"]: row for row in rows(campaign)}
    assert (status["state"], status["target"]["used"]) == ("finished", budget)
    assert all(after[row["id"]] == row for row in before if row["state"] != "pending")
    waiting = {row["seed"] for row in before if row["state"] == "pending"}
    assert {row["seed"] for row in before} & set(made) == waiting and len(made) == len(set(made))


def test_the_current_formats_folders_hold_every_event_field_and_state():
    found = events(records("ledger.jsonl"))
    documented = (ROOT / "docs/folder-format.md").read_text()
    for name in (name.removeprefix("_on_") for name in vars(State) if name.startswith("_on_")):
        written = {key for event in found if event["event"] == name for key in event}
        parameters = inspect.signature(getattr(State, f"_on_{name}")).parameters.values()
        assert {"event", *(p.name for p in parameters if p.kind != p.VAR_KEYWORD)} - {"self"} <= written, name
        (line,) = re.findall(rf"^\| `{name}` .*", documented, re.MULTILINE)
        assert not [key for key in written - {"event"} if f"`{key}`" not in line], name
    runs = [
        run
        for path in CURRENT.glob("*.json")
        for run in json.loads(path.read_text())["ledger"]["runs"].values()
    ]
    assert {run["state"] for run in runs} == set(STATES)
    assert {run["origin"] for run in runs} == {"initial", "search", "audit", "imported"}
    assert not [field.name for field in fields(Run) if not any(run[field.name] for run in runs)]
    chunks = [chunk for log in records("proxies/*.jsonl") for chunk in log]
    assert {chunk["kind"] for chunk in chunks} == set("pdi")
    assert not [key for chunk in chunks for key in chunk if f"`{key}`" not in documented]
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
    assert unnoticed == {
        "created.format",
        "driver_started.host",
    }  # one is checked on opening, one is for people


def test_they_name_no_machine():
    for path in (ROOT / "tests/formats").glob("*/**/*"):
        if path.is_file() and path.suffix != ".pyc":
            assert not re.search(rb"/(tmp|home|root|Users|var|work)/", path.read_bytes()), path
    assert {event.get("home", "/project") for event in events(records("ledger.jsonl"))} == {"/project"}
