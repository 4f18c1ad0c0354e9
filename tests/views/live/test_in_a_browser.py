"""Two operators, one with a phone and one at a desk, play campaigns to their ends in Chromium."""

import io
import json
import re
from pathlib import Path

import pytest
from PIL import Image

from benchmarks.system.minio import free_port
from benchmarks.system.relay import Relay
from tests.support.campaigns import box, rows
from tests.support.live import TRACK, WITH_FORMULA, planned, recorded, track
from tests.support.project import QUIET

pytestmark = pytest.mark.slow

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
DESKTOP = {"viewport": {"width": 1280, "height": 800}}
UNLABELLED = """[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
    .filter((field) => !field.labels[0]?.textContent.trim()).map((field) => field.name)"""


class Operator:
    def __init__(self, browser, server, name, device):
        self.name, self.server, self.width = name, server, device["viewport"]["width"]
        self.context, self.faults, self.had_an_outage = browser.new_context(**device), [], False
        self.page = page = self.context.new_page()
        page.set_default_timeout(60_000)
        page.on("console", lambda message: self._note(message.text))
        page.on("pageerror", lambda error: self._note(str(error)))
        page.on("dialog", lambda dialog: (self._note(dialog.message), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith(("data:", server.origin)) or self._note(r.url))
        page.goto(server.address)

    def _note(self, fault):
        if not (self.had_an_outage and "net::ERR_" in fault):
            self.faults.append(fault)

    def open(self, address):
        self.page.goto(f"{self.server.origin}/c/c/{address}")

    def sees(self, text):
        """Waits for it. Whatever the screen, it must fit its window, with every field labelled."""
        self.page.get_by_text(text).filter(visible=True).first.wait_for()
        self.page.wait_for_load_state()
        assert self.page.evaluate("document.documentElement.scrollWidth") <= self.width
        assert self.page.evaluate(UNLABELLED) == []
        assert not {"nan", "None"} & set(self.page.inner_text("body").replace(".", " ").split())

    def field(self, label):
        return self.page.get_by_label(re.compile(rf"^\s*{label}")).filter(visible=True).first

    def fill(self, **values):
        for label, value in values.items():
            self.field(label.replace("_", " ")).fill(value)

    def button(self, name):
        return self.page.get_by_role("button", name=name)

    def unfold(self, text):
        self.page.locator("summary", has_text=text).first.click()

    def tab_to(self, text):
        for _ in range(30):
            self.page.keyboard.press("Tab")
            focused = "(document.activeElement.labels?.[0] ?? document.activeElement).textContent.trim()"
            if self.page.evaluate(focused).startswith(text):
                return
        raise AssertionError(f"the keyboard never reaches {text}")

    def sleeps(self, is_asleep=True):
        """A hidden page doesn't renew itself, so it still has the buttons of a run that has changed."""
        self.page.evaluate(
            "value => Object.defineProperty(document, 'hidden', { value, configurable: true })", is_asleep
        )

    def waits_for_buttons(self):
        self.page.locator("button.main:enabled").first.wait_for()


@pytest.fixture
def operators(browser):
    made = []

    def operators(server):
        made.extend(
            [Operator(browser, server, "Schicht Süd", PHONE), Operator(browser, server, "desk", DESKTOP)]
        )
        return made

    yield operators
    for operator in made:
        operator.context.close()
    assert [fault for operator in made for fault in operator.faults] == []


def photo():
    Image.new("RGB", (64, 48), "teal").save(file := io.BytesIO(), "JPEG")
    return {"name": "image.jpg", "mimeType": "image/jpeg", "buffer": file.getvalue()}


def test_a_manual_campaign_is_played_to_its_end_and_the_ledger_holds_what_was_typed(
    project, serve, operators
):
    campaign = track()
    server = serve("runs/c", "--token-file", "token")
    phone, desk = operators(server)
    assert "token" not in phone.page.url
    for operator, run_id in ((phone, "t0001"), (desk, "t0002")):
        operator.sees("Waits for")
        operator.page.get_by_role("link", name="Rig", exact=True).click()
        operator.fill(Your_name=operator.name)
        operator.button("Take the next run").click()
        operator.sees(f"Run {run_id}")
    planned = rows(campaign)[0]
    assert f"{planned['x.speed']:g} m/s" in phone.page.inner_text(".scenario")

    # A reload, and a double tap.
    phone.fill(margin="-0,5", jerk="2", Kind="late")
    phone.unfold("other values")
    phone.fill(speed_as_run="12,25")
    phone.page.reload()
    phone.unfold("Add a note")
    phone.fill(Note="gusty")
    phone.field("Photos").set_input_files(photo())
    phone.button("Record t0001").dblclick()
    phone.sees("It broke apart")
    phone.sees("Run t0003")

    # The keyboard alone, and a value that is doubted.
    desk.waits_for_buttons()
    desk.tab_to("margin")
    desk.page.keyboard.type("3500")
    desk.tab_to("jerk")
    desk.page.keyboard.type("1,5\n")
    desk.sees("Is this right?")
    desk.button("No, go back").click(trial=True)
    desk.tab_to("No, go back")
    desk.page.keyboard.press("Enter")
    desk.page.keyboard.press("Control+a")
    desk.page.keyboard.type("3,5\n")
    desk.sees("passed")
    desk.sees("Run t0004")

    # The server dies, and comes back.
    phone.had_an_outage = desk.had_an_outage = True
    phone.fill(margin="1", jerk="7,25")
    server.kill()
    phone.button("Record t0003").click()
    phone.sees("The server didn't answer")
    desk.sees("No connection")
    server.start_again()

    # Then an entry arrives, and its answer is lost.
    phone.page.route("**/enter", lambda route: (route.fetch(), route.abort()), times=1)
    phone.sleeps()
    phone.button("Record t0003").click()
    phone.sees("The server didn't answer")
    phone.button("Record t0003").click()
    phone.sees("It broke smooth")
    phone.sees("Run t0005")

    # Both enter a result for one run.
    phone.page.get_by_role("link", name="t0004").click()
    phone.sees("desk has this run")
    phone.fill(margin="2", jerk="2")
    phone.sleeps()
    desk.unfold("no result")
    desk.fill(What_went_wrong="a flat tyre")
    desk.field("What went wrong").press("Enter")
    desk.sees("Run t0006")
    phone.button("Record t0004").click()
    phone.sees("Your entry was not recorded")
    phone.sleeps(False)
    phone.page.locator("button.main:disabled").wait_for()
    assert "a flat tyre (by desk" in phone.page.inner_text("[data-live=news]")
    assert phone.field("margin").input_value() == "2"

    phone.open("rig")
    phone.unfold("no result")
    phone.button("Skip t0005").click()
    desk.fill(margin="900", jerk="1")
    desk.button("Record t0006").click()
    desk.button("Yes, record it").click()
    desk.sees("t0006 ○")
    desk.open("")
    desk.sees("The findings rest on 4 results.")
    desk.unfold("The runs that failed")  # which stays open as the findings renew
    phone.sees("Run t0007")
    phone.fill(margin="-2", jerk="0")
    phone.button("Record t0007").click()
    phone.sees("No run is left")
    phone.page.get_by_role("link", name="See or amend it").click()
    phone.unfold("Amend")
    phone.fill(margin="-0,2", Reason="a slipped comma")
    phone.button("Amend t0007").click()
    phone.sees("Amended to margin = -0.2")

    # The findings renew themselves, and lead to a run with its photo.
    desk.sees("Amended from margin=-2")
    assert json.loads(project.cli("report", "runs/c", "--json").out)["modes"] == []
    desk.sees("too few failures near one another")
    desk.page.locator("table.failures").first.get_by_role("link", name="t0001").click()
    desk.sees("Note: gusty")
    assert desk.page.locator("img.kept").evaluate("image => image.naturalWidth") == 64
    phone.open("runs")
    phone.field("Verdict").select_option("failed")
    phone.button("Filter").click()
    phone.sees("3 of 7 runs")
    phone.open("")
    phone.sees("What fails")

    told = [(e["id"], e["by"], e["outcome"]) for e in recorded("finished")]
    assert told == [
        ("t0001", phone.name, {"metrics": {"margin": -0.5, "jerk": 2}, "kind": "late"}),
        ("t0002", desk.name, {"metrics": {"margin": 3.5, "jerk": 1.5}}),
        ("t0003", phone.name, {"metrics": {"margin": 1, "jerk": 7.25}}),
        ("t0004", desk.name, {"error": "a flat tyre"}),
        ("t0006", desk.name, {"metrics": {"margin": 900, "jerk": 1}}),
        ("t0007", phone.name, {"metrics": {"margin": -2, "jerk": 0}}),
    ]
    assert [event["scenario"] for event in recorded("edited")] == [
        {"speed": 12.25, "cars": planned["x.cars"], "road": planned["x.road"]}
    ]
    assert [(event["id"], event["by"]) for event in recorded("skipped")] == [("t0005", phone.name)]
    assert [(event["metrics"], event["reason"]) for event in recorded("amended")] == [
        ({"margin": -0.2}, "a slipped comma")
    ]
    note, picture = recorded("attached")
    assert note["note"] == "gusty" and Path("runs/c", picture["file"]).read_bytes() == photo()["buffer"]
    assert project.status()["state"] == "finished"


def test_a_confirm_campaign_is_approved_to_its_end_beside_its_driver(project, serve, operators):
    project.write("c.toml", box('python = "sim.py:Noted"\nruns = 3\nconfirm = true'))
    driver = project.start("run", "c.toml", *QUIET)
    driver.until(lambda: "waits for approval" in driver.said)
    server = serve("runs/c", "--token-file", "token")
    phone, desk = operators(server)
    for operator in (phone, desk):
        operator.open("rig")
        operator.sees("Run t0001")
        operator.fill(Your_name=operator.name)
    desk.waits_for_buttons()
    desk.field("Your name").press("Enter")  # which must start nothing
    phone.button("Approve t0001").dblclick()
    phone.sees("Run t0002")
    phone.sees(re.compile("passed|failed"))

    desk.sees("Meanwhile t0001 has changed")
    desk.page.locator("button.main:disabled").wait_for()
    phone.sleeps()
    desk.page.get_by_role("link", name="Go on to the next run").click()
    desk.sees("Run t0002")
    assert len(recorded("approved")) == 1
    desk.fill(Your_name=desk.name)
    desk.button("Skip t0002").click()
    desk.sees("Run t0003")
    phone.button("Approve t0002").click()
    phone.sees("Your entry was not recorded")
    phone.sleeps(False)

    phone.had_an_outage = desk.had_an_outage = True
    server.kill()
    server.start_again()
    desk.waits_for_buttons()
    desk.tab_to("Approve t0003")
    desk.page.keyboard.press("Enter")
    desk.sees("Run t0004")
    phone.page.get_by_role("link", name="Go on to the next run").click()
    phone.button("Approve t0004").click()
    phone.sees("No run is left")
    driver.end()

    assert [(e["id"], e["by"]) for e in recorded("approved")] == [
        ("t0001", phone.name),
        ("t0003", desk.name),
        ("t0004", phone.name),
    ]
    assert [(event["id"], event["by"]) for event in recorded("skipped")] == [("t0002", desk.name)]
    done = [row for row in project.rows() if row["state"] == "done"]
    started = [call["seed"] for call in project.calls() if call["event"] == "start"]
    assert started == [int(row["seed"]) for row in done] and len(done) == 3


def test_one_name_on_two_devices_a_switch_a_sign_and_filters_that_renew(project, serve, operators):
    campaign = track(TRACK.replace('"jerk"\nabove = 5.0', '"crashed"\nabove = 0.5'), target__runs=2)
    phone, desk = operators(serve("runs/c"))
    for operator, run_id in ((phone, "t0001"), (desk, "t0002")):
        operator.open("rig")
        operator.fill(Your_name="Kim")
        operator.button("Take the next run").click()
        operator.sees(f"Run {run_id}")
    desk.open("rig?run=t0001")
    desk.sees("Kim has this run, on another device")
    desk.open("runs")

    assert phone.field("margin").get_attribute("inputmode") == "decimal"
    assert (
        phone.page.locator(".switch").count() == 1 and phone.page.locator("[aria-pressed=true]").count() == 0
    )
    phone.fill(margin="0,5")
    phone.button("±").first.click()
    phone.button("Yes").click()
    phone.button("Record t0001").click()
    phone.sees("It broke apart, smooth")
    assert recorded("finished")[0]["outcome"]["metrics"] == {"margin": -0.5, "crashed": 1}

    desk.page.get_by_role("cell", name="apart, smooth").wait_for()
    assert desk.field("Broke").locator("option").all_inner_texts() == ["any", "apart", "smooth"]
    campaign.tell("t0002", error="a flat tyre")
    desk.open("runs/t0002")
    desk.sees("no run left for a retry")
    assert desk.button("Retry t0002").count() == 0


def test_the_read_only_pages_fit_the_window_and_show_no_record_button(project, serve, operators):
    track().ask(1)
    for operator in operators(serve("runs/c", "--read-only")):
        for address in ("", "runs", "runs/t0001", "rig?run=t0001"):
            operator.open(address)
            operator.sees("read-only")
            assert operator.button("Record t0001").count() == 0


def test_the_users_text_and_files_run_nothing(project, serve, operators):
    name, markup = '<b "x">%41', "<img src=x onerror=alert(1)>"
    text = TRACK.replace("speed =", f"'{name}' =").replace('"dry"', f'"{markup}"').replace('"jerk"', '"<i>"')
    track(text).ask(1)
    server = serve("runs/c")
    phone, desk = operators(server)
    script = b"<svg xmlns='http://www.w3.org/2000/svg' width='9' height='9'><script>alert(2)</script></svg>"
    files = [{"name": file, "mimeType": "text/html", "buffer": script} for file in ("a.svg", "a.html")]
    phone.open("rig?run=t0001")
    for part in ("other values", "Add a note"):
        phone.unfold(part)
    phone.fill(
        **{"margin": "-1", "<i>": "1", "Kind": markup, "Your_name": markup, "Note": markup, name: "7,25"}
    )
    phone.field("road").select_option(markup)
    phone.field("Photos").set_input_files(files)
    phone.button("Record t0001").click()
    phone.sees("It broke apart")
    assert recorded("edited")[0]["scenario"][name] == 7.25
    for address in ("runs", "", "runs/t0001"):
        desk.open(address)
        if not address:
            desk.button("Open all").click()
        desk.sees(re.compile(re.escape(markup)) if address != "runs" else "1 run.")
        assert desk.page.locator("img[src=x], main i").count() == 0
    for link in desk.page.get_by_role("link", name=re.compile("svg|html")).all():
        with desk.page.expect_download():
            link.click()

    # The address arrives as a link on another site, and the page can still be reloaded.
    desk.page.goto(f"data:text/html,<a href='{server.address}'>the rig</a>")
    desk.context.clear_cookies()
    desk.page.get_by_role("link").click()
    desk.page.wait_for_function("() => document.referrer.startsWith(location.origin)")
    desk.page.reload()
    desk.sees("Campaigns")


@pytest.mark.parametrize("action", ["Approve", "Skip"])
def test_a_tap_before_the_script_has_loaded_does_nothing(project, serve, browser, action):
    track(TRACK.replace("manual = true", 'python = "sim.py:height"\nconfirm = true\nworkers = 3'))
    planned("runs/c", 3)
    operator, held = Operator(browser, serve("runs/c"), "desk", DESKTOP), []
    page, event = operator.page, {"Approve": "approved", "Skip": "skipped"}[action]
    operator.open("rig")
    operator.fill(Your_name="desk")
    page.route("**/live.js", lambda route: held.append(route))
    operator.button(f"{action} t0001").click(no_wait_after=True)
    second = operator.button(f"{action} t0002")
    assert second.is_disabled()
    second.click(force=True)
    # The server doesn't count on the button being dead.
    with page.expect_response("**/enter") as answer:
        second.evaluate("button => { button.disabled = false; button.click() }")
    assert answer.value.status == 204 and [each["id"] for each in recorded(event)] == ["t0001"]

    page.unroute("**/live.js")
    page.reload()
    second.click()
    operator.sees("Run t0003")
    assert [each["id"] for each in recorded(event)] == ["t0001", "t0002"]
    operator.context.close()


def test_a_log_is_added_on_a_phone_and_replaced_at_a_desk_across_a_restart(project, serve, operators):
    campaign = track(WITH_FORMULA)
    campaign.tell(campaign.ask(1)[0], {"apart": True, "jerk": 1})
    server = serve("runs/c", "--token-file", "token")
    phone, desk = operators(server)
    phone.open("runs/t0001")
    assert phone.page.get_by_label(re.compile(r"\blogs?\b", re.IGNORECASE)).count() == 1
    phone.field("Log to judge").set_input_files(close := project.write("close.csv", "time,gap\n0,9\n1,1"))
    phone.fill(Your_name=phone.name)
    phone.button("Judge the log").click()
    phone.sees("apart is now broken")
    close.unlink()  # the server has it, so it is not sent again
    phone.button("Yes, record it").click()
    phone.sees("Replace its log")
    assert rows(campaign)[0]["failed"]

    desk.open("runs/t0001")
    desk.unfold("Replace its log")
    desk.field("Log to judge").set_input_files(project.write("wide.csv", "time,gap\n0,9\n1,5"))
    desk.fill(Your_name=desk.name, Why="it was another run's")
    desk.button("Judge the log").click()
    desk.sees("apart now holds")
    phone.had_an_outage = desk.had_an_outage = True
    server.process.popen.terminate()
    server.process.end()
    server.start_again()
    desk.button("Yes, record it").click()
    desk.sees("the log is now wide.csv")
    row = rows(campaign)[0]
    assert (row["metric.apart"], row["failed"], len(row["attachments"].split())) == (3, False, 2)


@pytest.mark.parametrize("drops_the_prefix", [True, False])
def test_a_campaign_in_a_bucket_is_entered_through_a_reverse_proxy(
    bucket, serve, operators, drops_the_prefix
):
    campaign, port, prefix = track(folder=bucket.address), free_port(), "/user/a%40b/proxy/8642"

    def rewrite(path, headers):
        assert path.startswith(prefix)
        headers["Host"] = f"localhost:{port}"
        return path.removeprefix(prefix) if drops_the_prefix else path

    with Relay(port) as hub:
        hub.rewrite = rewrite
        server = serve(bucket.address, "--url", f"http://127.0.0.1:{hub.server_port}{prefix}/", port=port)
        phone, desk = operators(server)
        assert {cookie["path"] for cookie in phone.context.cookies()} == {f"{prefix}/"}
        phone.page.get_by_role("link", name="Rig", exact=True).click()
        phone.fill(Your_name=phone.name)
        phone.button("Take the next run").click()
        phone.sees("Run t0001")
        phone.fill(margin="-0,5", jerk="2")
        phone.unfold("Add a note")
        phone.field("Photos").set_input_files(photo())
        phone.button("Record t0001").click()
        phone.page.get_by_role("link", name="See or amend it").click()
        phone.sees("Attached image-")
        assert phone.page.evaluate("document.querySelector('img.kept').naturalWidth") == 64
        phone.page.close()
        desk.page.close()
    assert rows(campaign)[0]["metric.margin"] == -0.5
