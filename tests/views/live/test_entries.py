"""What the forms record, also when they come twice, late, or from two tablets at once."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import weakspot
from orchestrator.store.events import Released, Started
from tests.support.campaigns import cut_off, pool, rows, table
from tests.support.live import TRACK, WITH_FORMULA, planned, recorded, track
from tests.support.project import wait_for

pytestmark = pytest.mark.slow


def result(margin, jerk="1"):
    return {"metric.margin": str(margin), "metric.jerk": str(jerk)}


def test_of_many_entries_at_once_one_is_recorded_and_the_others_are_told_so(project, serve):
    track(search__initial=4)
    planned("runs/c", 4)
    servers = [serve("runs/c"), serve("runs/c")]
    forms = [server.form("t0001") for server in servers]
    with ThreadPoolExecutor(8) as threads:
        answers = list(
            threads.map(lambda n: forms[n % 2]("result", result(n // 2 + 1), f"op {n // 2}"), range(8))
        )
    (finished,) = recorded("finished")
    winner = int(finished["outcome"]["metrics"]["margin"]) - 1
    assert finished["by"] == f"op {winner}"
    for n, answer in enumerate(answers):
        assert "go" in answer if n // 2 == winner else f"op {winner}" in answer["problem"]
    assert [(event["id"], event["to"]) for event in recorded("handed") if "to" in event] == [
        ("t0002", f"op {winner}")
    ]

    for action, fields in (
        ("skip", {}),
        ("error", {"error": "rain"}),
        ("result", result(winner + 1) | {"x.cars": "9"}),
    ):
        assert forms[0](action, fields)["see"].endswith("runs/t0001")
    press = servers[0].form("t0003")
    assert press("error", error="a flat tyre", note="front left") == press(
        "error", error="a flat tyre", note="front left"
    )
    assert "a flat tyre" in press("error", error="rain")["problem"]
    assert "go" in (press := servers[0].form("t0004"))("skip") and "go" in press("skip")
    assert [len(recorded(name)) for name in ("finished", "attached", "skipped", "edited")] == [2, 1, 1, 0]

    press = servers[0].form("t0003", "runs/")
    assert press("retry") == press("retry")
    assert len([event for event in recorded("proposed") if event["purpose"] == "retry"]) == 1


def test_values_are_read_as_people_type_them_and_doubted_before_they_are_recorded(serve):
    text = TRACK.replace("[target]", "depth = { low = 0.0, high = 9.0, when = \"road == 'wet'\" }\n[target]")
    campaign = track(text, target__runs=30, search__initial=30)
    runs = campaign.ask(30)
    server = serve("runs/c")
    typed = {"2,5": 2.5, " \u22120,25 ": -0.25, "1.234": 1.234, "1e-1": 0.1, "TRUE": 1.0, ",5": 0.5}
    for run, text in zip(runs, typed, strict=False):
        assert "go" in server.form(run.id)("result", result(text))
    assert [event["outcome"]["metrics"]["margin"] for event in recorded("finished")] == list(typed.values())

    run = next(run for run in runs[len(typed) :] if run.scenario["road"] == "dry")
    press = server.form(run.id)
    for fields, wrong in (
        (result("1,234"), "metric.margin"),
        (result("2 m"), "metric.margin"),
        (result("nan"), "metric.margin"),
        (result("", ""), "metric.margin"),
        (result(1) | {"x.cars": "2,5"}, "x.cars"),
        (result(1) | {"x.speed": ""}, "x.speed"),
        (result(1) | {"x.road": "icy"}, "x.road"),
        (result(1) | {"x.road": "wet"}, "x.depth"),
        (result(1) | {"x.depth": "3"}, "x.depth"),
    ):
        assert press("result", fields)["field"] == wrong, fields
    assert press("result", result(1), operator=" ")["field"] == "operator"
    for fields, named in (
        (result(25), "margin = 25"),
        (result("inf"), "infinite"),
        (result(1, ""), "smooth"),
        (result(1) | {"error": "rain"}, "only as a note"),
        (result(1) | {"x.speed": "125"}, "speed = 125"),
    ):
        (doubt,) = (answer := press("result", fields))["doubts"]
        assert named in doubt
    assert "doubts" in press("skip", result(1)) and "doubts" in press("error", result(1), error="rain")
    assert "doubts" in press(
        "result", result(25), confirmed=answer["digest"]
    )  # that yes was to another question
    assert len(recorded("finished")) == len(typed)

    fields = result(25) | {"x.road": "wet", "x.depth": "1,5", "kind": " late  stop "}
    digest = press("result", fields)["digest"]
    assert "go" in press("result", fields, confirmed=digest) and "go" in press(
        "result", fields, confirmed=digest
    )
    (row,) = [row for row in rows(campaign) if row["id"] == run.id]
    assert (row["score"], row["kind"], row["x.road"], row["x.depth"]) == (25, "late stop", "wet", 1.5)
    assert row["x.speed"] == run.scenario["speed"] and len(recorded("edited")) == 1


def test_an_amendment_holds_once_and_a_stale_one_undoes_nothing(project, serve):
    campaign = track()
    campaign.tell(campaign.ask(1)[0], {"margin": 2.5, "jerk": 1})
    server = serve("runs/c")
    first, second = server.form("t0001", "runs/"), server.form("t0001", "runs/")
    assert first("amend", result("-2,5"))["field"] == "reason"
    assert "Change" in first("amend", result("2.5"), reason="none")["problem"]
    assert all("go" in first("amend", result("-2,5"), reason="the sign") for _ in range(2))
    assert "the sign" in second("amend", result(2.5, 2), "night shift", reason="misread")["problem"]
    project.cli("amend", "runs/c", "--id", "t0001", "--metric", "margin=-3", "--reason", "the film")
    assert "the film" in first("amend", result("-2,5"), reason="the sign")["problem"]
    press = server.form("t0001", "runs/")
    assert all("go" in press("void", reason="wrong tyres") for _ in range(2))
    amended = recorded("amended")
    assert [event["metrics"] for event in amended] == [{"margin": -2.5}, {"margin": -3}, None]
    assert amended[0]["by"] == "day shift" != amended[1]["by"]


def test_a_stale_page_approves_nothing_but_the_run_and_the_attempt_that_it_shows(project, serve):
    def begin(folder, seed):
        track(TRACK.replace("manual = true", 'python = "sim.py:height"\nconfirm = true'), folder, seed=seed)
        return planned(folder, 3)

    folder = begin("runs/c", 0)
    begin("runs/other", 0)
    server = serve("runs/c", "runs/other")
    first, second, third = (server.form(f"t000{n}") for n in (1, 2, 3))
    project.cli("skip", "runs/c", "--id", "t0001")
    assert "Skipped" in first("approve")["problem"]
    assert "another t0002" in second("approve", campaign="other")["problem"]
    assert all("go" in second("approve") for _ in range(2))
    assert "Approve t0003" not in server.request("/c/c/rig").text  # while t0002 has the rig
    folder.record(Started(id="t0002"), Released(id="t0002"))
    assert second("approve")["see"].endswith("runs/t0002")
    assert [(event["id"], event["by"]) for event in recorded("approved")] == [("t0002", "day shift")]

    shutil.rmtree("runs/c")
    assert "holds no campaign" in server.request("/").text and server.request("/c/other/rig").status == 200
    begin("runs/c", 1)
    assert "another t0003" in third("approve")["problem"]
    assert recorded("approved") == recorded("approved", "runs/other") == []
    assert "go" in server.form("t0003")("approve")


def test_a_log_is_judged_and_kept_and_a_cut_off_run_takes_its_result(project, serve):
    campaign = track(TRACK.replace('metric = "margin"\nbelow = 0.0', 'holds = "always (gap > 2)"'))
    campaign.ask(2)
    cut_off(table("runs/cut"))
    server = serve("runs/c", "runs/cut")
    press = server.form("t0001")
    for log in (("run.csv", b"time,speed\n0,1\n1,2\n"), ("run.pdf", b"%PDF")):
        answer = press("result", {"metric.jerk": "1"}, log=log)
        assert answer["field"] == "log" and "/" not in answer["problem"]
    log = b"Time (s);Gap (m)\r\n0;5,5\r\n0,5;1,5\r\n1;3\r\n"
    assert all("go" in press("result", {"metric.jerk": "1"}, log=("run.csv", log)) for _ in range(2))
    assert (rows(campaign)[0]["metric.apart"], rows(campaign)[0]["broke"]) == (-0.5, "apart")
    (attached,) = recorded("attached")
    assert server.request(f"/c/c/{attached['file']}").body == log
    assert "The signal gap of run t0001" in server.request("/c/c/runs/t0001").text
    assert server.request("/c/c/traces/t0001.csv").status == 200

    assert "go" in server.form("t0001", campaign="cut")("result", {"metric.score": "0,9"})
    assert rows(weakspot.open("runs/cut"))[0]["failed"]


def test_a_strangers_scorer_runs_only_when_the_server_is_told_to(project, serve):
    project.write(
        "score.py", "def score(scenario, log):\n    return {'margin': min(log['gap']), 'jerk': 1}\n"
    )
    track(target__scorer="score.py:score").ask(1)
    shutil.copytree("runs/c", "received/from/c")
    log = ("run.csv", b"time,gap\n0,3\n1,2\n")
    assert "--run-scorer" in serve("received/from/c").form("t0001")("result", log=log)["problem"]
    assert "go" in serve("received/from/c", "--run-scorer").form("t0001")("result", log=log)
    assert recorded("finished", "received/from/c")[0]["outcome"]["metrics"]["margin"] == 2


def test_a_pools_runs_are_entered_filtered_sorted_and_paged(project, serve):
    file = pool(project, size=130, runs=120)
    file.write_text(file.read_text().replace('column = "real"', "manual = true"))
    campaign = weakspot.create(file, "runs/c", overrides={"search.strategy": "random"})
    runs = campaign.ask(110)
    for number, run in enumerate(runs[:12]):
        campaign.tell(run, {"score": number * 7 % 12 / 10, "kind": "late" if number == 3 else ""})
    server = serve("runs/c")
    assert "go" in server.form("t0013")("result", {"metric.score": "0,05", "x.x": "0,5"}, note="Gusty wind")
    assert recorded("edited")[0]["scenario"]["x"] == 0.5
    done = sorted((row for row in rows(campaign) if row["state"] == "done"), key=lambda row: row["score"])
    assert server.listed("sort=metric.score")[:13] == [row["id"] for row in done]
    assert server.listed("verdict=failed&sort=-metric.score") == [
        row["id"] for row in done[::-1] if row["failed"]
    ]
    assert (server.listed("kind=late"), server.listed("text=gusty")) == (["t0004"], ["t0013"])
    assert server.listed("sort=x&page=") + server.listed("page=2&sort=x") == [run.id for run in runs]
    assert server.listed("page=99") == [run.id for run in runs[9::-1]]


def test_entries_go_on_while_the_analysis_and_the_planning_hang_and_after_they_die(serve):
    track().ask(2)
    server = serve("runs/c")
    first, second = server.form("t0001"), server.form("t0002")
    assert "go" in second("take", operator="night shift")
    assert "being worked out" in server.request("/c/c/").text
    assert first("result", result(-1))["go"].endswith("rig?after=t0001")
    children = psutil.Process(server.process.popen.pid).children()
    workers = [child for child in children if "resource_tracker" not in " ".join(child.cmdline())]
    assert len(workers) == 2
    for worker in workers:
        worker.suspend()
    try:
        assert "go" in second("result", result(2), "night shift")
        assert "broken in <b>1</b> of 2 results" in server.request("/").text
        assert (
            "Choosing"
            in server.request(
                "/c/c/rig", Cookie=f"{server.cookie}={server.token}; weakspot-operator=night%20shift"
            ).text
        )
    finally:
        for worker in workers:
            worker.kill()
    wait_for(lambda: "rest on 2 results." in server.request("/c/c/").text, "the findings")
    server.post({"do": "next", "operator": "night shift"})
    wait_for(lambda: recorded("handed")[-1]["id"] == "t0003", "the next run")
    workers = psutil.Process(server.process.popen.pid).children()
    server.kill()
    wait_for(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers), "their end"
    )


def test_an_amendment_records_what_its_form_shows(project, serve):
    campaign = track()
    void, emptied = campaign.ask(2)
    campaign.tell(void, {"margin": 2.5, "jerk": 9, "kind": "jolt"})
    campaign.tell(emptied, {"margin": 2.5, "jerk": 9}, scenario={"speed": 21})
    server = serve("runs/c")
    server.form("t0001", "runs/")("void", reason="wrong tyres")
    assert 'value="jolt" auto' not in server.request("/c/c/runs/t0001").text
    for run, fields in ((void, {}), (emptied, {"x.speed": "12"})):
        press, fields = server.form(run.id, "runs/"), fields | {"metric.margin": "2.5", "metric.jerk": ""}
        asked = press("amend", fields, kind="", reason="the film")
        assert any("jerk will have no value" in doubt for doubt in asked["doubts"])
        assert all(
            "go" in press("amend", fields, kind="", reason="the film", confirmed=asked["digest"])
            for _ in "12"
        )
    amended = rows(campaign)[:2]
    assert [
        (row["metric.margin"], row.get("metric.jerk"), row["kind"], row["failed"]) for row in amended
    ] == [(2.5, None, "", None)] * 2
    assert amended[1]["x.speed"] == 12 and len(recorded("amended")) == 3


def test_what_was_typed_before_skip_or_an_error_is_kept_and_exported(project, serve):
    campaign = track()
    campaign.ask(3)
    server = serve("runs/c")
    server.form("t0001")(
        "skip", {"error": "the track is icy", "x.speed": "4.25"}, kind="ice", note="try at noon"
    )
    press, fields = (
        server.form("t0002"),
        {"error": "no GPS", "metric.jerk": "7", "files": ("gps.log", b"lost")},
    )
    press(
        "error", fields, "night shift", kind="drift", confirmed=press("error", fields, kind="drift")["digest"]
    )
    skipped, broken, _ = project.rows()
    assert all(text in skipped["note"] for text in ("try at noon", "the track is icy", "kind: ice", "4.25"))
    assert broken["error"] == "no GPS" and "jerk: 7; kind: drift" in broken["note"]
    assert [row["operator"] for row in (skipped, broken)] == ["day shift", "night shift"]
    assert Path("runs/c", broken["attachments"]).read_bytes() == b"lost"


def test_false_breaks_a_formula_and_a_value_must_agree_with_its_log(project, serve):
    campaign = track(WITH_FORMULA)
    campaign.ask(2)
    server, log = serve("runs/c"), ("log.csv", b"time,gap\n0,9\n1,1")
    assert "go" in server.form("t0001")("result", {"metric.apart": "false", "metric.jerk": "1"})
    refused = server.form("t0002")("result", {"metric.apart": "1", "metric.jerk": "1", "log": log})
    assert "the log gives -1" in refused["problem"]
    assert [(row["state"], row["failed"]) for row in rows(campaign)] == [("done", True), ("pending", None)]
