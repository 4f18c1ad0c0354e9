import base64
import json
import re
from dataclasses import replace
from urllib.parse import unquote, urlparse
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from orchestrator.operations import amending, asking, results
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.results import ResultEntry
from tests.support.campaigns import findings, scored

pytestmark = pytest.mark.slow

PROXY = '[proxy]\npython = "unused.py:proxy"\nruns = 400\n'


def column(page, number):
    return page.locator(f"table.failures tbody td:nth-child({number})").all_inner_texts()


def plot_texts(page):
    sources = page.evaluate("[...document.querySelectorAll('.plots img')].map(image => image.src)")
    return {
        text
        for src in sources
        for text in ElementTree.fromstring(base64.b64decode(src.split(",")[1])).itertext()
    }


def test_the_findings_come_first_and_never_give_failures_over_runs_as_a_rate(play, show):
    folder = play(search__strategy="proxy-top", search__initial=10)
    page, failures = show(folder), len(folder.state.failures)
    summary = page.locator(".findings")
    assert summary.bounding_box()["y"] < 200
    mode, drawn = findings(folder).modes[0], [run for run in folder.state.counted if run.purpose == "initial"]
    assert (
        "where road is ice, and speed is at least 1" in summary.inner_text()
        and " m/s" in summary.inner_text()
    )
    assert f"{mode.detail.failing} of {len(mode.detail.matching)} runs there failed" in summary.inner_text()
    assert f"{sum(map(folder.state.failed, drawn))} of 10 random runs failed" in summary.inner_text()
    assert mode.rule in page.inner_text("#mode-1")
    assert f"{failures / 60:.0%}" not in summary.inner_text() + page.inner_text("#rate")
    assert "speed from 5 to 30 m/s; gap from 2 to 60 m on a log scale" in page.inner_text("#rate")
    assert {"speed (m/s)", "ice", "road, jittered", "ttc: the real runs"} <= plot_texts(page)


def test_the_table_sorts_by_number_both_ways_and_from_the_keyboard(play, show):
    page = show(play())
    scores = [float(text) for text in column(page, 3)]
    assert scores == sorted(scores) and len(scores) > 5
    page.get_by_role("button", name="gap (m)").click()
    gaps = [float(text) for text in column(page, 6)]
    assert gaps == sorted(gaps) and gaps[0] < 10 < gaps[-1]
    page.keyboard.press("Enter")
    assert [float(text) for text in column(page, 6)] == gaps[::-1]
    assert page.locator("th[aria-sort=descending]").inner_text() == "gap (m)"
    page.get_by_role("button", name="Run", exact=False).first.click()
    assert column(page, 1) == sorted(column(page, 1))


def test_the_users_text_stays_text(play, show):
    name, choice = "<script>alert(1)</script>", '"><img src=x onerror=alert(2)>'
    odd = "$\\a$ 速度\x01"
    text = play.text.replace("speed =", f"'{name}' =").replace('"ice"', f"'{choice}'")
    text = (
        text.replace('"wet"', json.dumps(odd))
        .replace("'braking'", "'<b>{{ 7 * 7 }}'")
        .replace("'ttc'", "'<i>t'")
    )

    def system(scenario):
        return 20 - scenario[name] * (1.6 if scenario["road"] == choice else 0.6)

    folder = play(text, target=system, proxy=system, target__version="</title><u>")
    amending.amend(
        folder,
        folder.state.failures[0].id,
        amending.Correction({"<i>t": -9.0}),
        "</td><script>alert(3)</script>",
    )
    page = show(folder, width=360)
    assert name in page.inner_text(".findings")
    assert choice in column(page, 7)
    assert "</td><script>alert(3)</script>" in page.inner_text("table.failures")
    assert page.inner_text("h1") == "<b>{{ 7 * 7 }} version </title><u>"
    assert page.locator("script").count() == 1 and page.locator("i, u, [onerror]").count() == 0
    assert {f"{name} (m/s)", "$\\a$ 速度 "} <= plot_texts(page)


def test_no_failures(play, show):
    page = show(play(target=lambda scenario: scenario["speed"], proxy=lambda scenario: scenario["speed"]))
    assert "No failure was found in 60 real runs" in page.inner_text(".findings")
    assert "At most 6" in page.inner_text(".findings")


def test_nothing_but_failures(play, show):
    page = show(play(target=lambda scenario: -1, target__runs=12))
    assert "Fails anywhere: 12 of 12" in page.inner_text(".findings")
    assert "Thin evidence" in page.inner_text("#modes")


def test_no_proxy(play, show):
    page = show(play(play.text.replace(PROXY, "")))
    assert "This campaign has no simulator" in page.inner_text("#proxy")
    assert page.locator("#map img").count() == 1  # of the two factors that matter


def test_a_useless_proxy_among_several_gets_a_warning(play, show):
    two = PROXY.replace("[proxy]", "[proxies.coarse]") + PROXY.replace("[proxy]", "[proxies.scant]").replace(
        "400", "4"
    )
    page = show(play(play.text.replace(PROXY, two), proxy=lambda scenario: np.sin(99 * scenario["gap"])))
    assert "The simulator coarse says little" in page.inner_text(".warning")
    assert "The simulator scant can't be judged yet" in page.inner_text(".findings")


def test_a_pass_fail_score(play, show):
    def crashed(scenario):
        return scenario["speed"] > 22

    page = show(play(play.text.replace("below = 0.0", "above = 1.0"), target=crashed, proxy=crashed))
    assert page.locator(".card").count() == 1 and "speed is at least 2" in page.inner_text(".findings")
    assert "agrees well" in page.inner_text(".findings")


@pytest.mark.parametrize(
    "space",
    [
        "speed = { low = 5.0, high = 30.0 }",
        "speed = { choices = [10, 20, 30] }",
        "speed = { low = 5, high = 30, integer = true }\nlane = { choices = [true] }",
        "speed = { low = 5.0, high = 30.0, step = 5.0, log = true }\nmu = { low = 1e-9, high = 2e-9 }",
    ],
)
def test_small_spaces_have_a_map(play, show, space):
    start, end = play.text.index("speed ="), play.text.index("[proxy]")
    system = lambda scenario: 24 - scenario["speed"]  # noqa: E731
    page = show(
        play(f"{play.text[:start]}{space}\n{play.text[end:]}", target=system, proxy=system), width=360
    )
    assert page.locator("#map img").count() == 1


def test_an_unfinished_campaign_from_its_start(play, show):
    folder = play(play.text.replace('python = "unused.py:target"', "manual = true"), target=None)
    page = show(folder)
    assert "The real system has no results yet" in page.inner_text(".findings")
    assert "Not known" in page.inner_text(".findings")
    first, second, *_ = asking.ask(folder, 5)
    results.tell(
        folder,
        [
            ResultEntry(first.id, scored("ttc", -2.0)),
            ResultEntry(second.id, EnteredOutcome.of_error("the rig lost power")),
        ],
    )
    page = show(folder)
    assert "This campaign is unfinished" in page.locator(".notice").first.inner_text()
    assert "1 real run failed. " in page.inner_text(".findings")
    assert "the rig lost power" in page.inner_text("#irregular")


def test_a_million_proxy_runs(play, show, tmp_path):
    folder, rng, size = play(), np.random.default_rng(0), 100_000
    log = folder.proxy("proxy")
    for start in range(log.numbers["p"].highest + 1, 1_000_000, size):
        speed, road = rng.uniform(5, 30, size).round(3), rng.choice(["dry", "wet", "ice"], size)
        x = {
            "speed": speed.tolist(),
            "gap": (2 * 30 ** rng.random(size)).round(3).tolist(),
            "road": road.tolist(),
        }
        scores = (20 - speed * np.where(road == "ice", 1.6, 0.6)).round(3).tolist()
        chunk = {"numbering": "p", "version": "", "period": folder.state.periods["proxy"].index, "batch": 0}
        chunk |= {"numbers": list(range(start, start + size)), "metrics": {"ttc": scores}, "x": x}
        folder.record_proxy_runs("proxy", chunk)
    assert "1,000," in show(folder).inner_text("body")
    assert (tmp_path / "report.html").stat().st_size < 1_000_000


def test_pictures_are_shown_within_a_cap_and_all_files_are_linked(play, show, tmp_path):
    folder, rng = play(target=lambda scenario: 15 - scenario["speed"]), np.random.default_rng(0)
    Image.fromarray(rng.integers(0, 255, (600, 600, 3), np.uint8)).save(tmp_path / "private.png")
    for run in folder.state.failures:
        folder.state.runs[run.id] = run = replace(run, files=f"files/{run.id}")
        (kept := folder.path / run.files).mkdir(parents=True)
        (kept / "a #1.png").write_bytes((tmp_path / "private.png").read_bytes())
        (kept / "b.svg").write_text(
            '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="alert(1)"/>'
        )
        (kept / "cut off.jpg").write_bytes(b"\xff\xd8\xff")
        (kept / "elsewhere.png").symlink_to(tmp_path / "private.png")
        (kept / "log.txt").write_text("braked late")
    page = show(folder)
    assert page.locator(".card img").count() == 3 and page.locator("td img").count() > 5
    assert (tmp_path / "report.html").stat().st_size < 5_000_000
    links = page.locator("table.failures tbody tr").last.locator("a")
    assert links.all_inner_texts() == ["a #1.png", "b.svg", "cut off.jpg", "log.txt"]
    assert unquote(urlparse(links.first.evaluate("link => link.href")).path).startswith(
        f"{folder.path}/files/"
    )
    page.locator(".card img").first.click()
    assert page.locator("dialog img").bounding_box()["width"] == 600


def test_several_folders_are_compared_mode_by_mode(play, show):
    before = play(target__version="v1")
    after = play(name="fixed", target=lambda scenario: 40 - scenario["speed"], target__version="v2")
    page = show(before, after, width=360)
    rows = page.locator("table.campaigns tbody tr")
    assert [row.locator("td").first.inner_text() for row in rows.all()] == ["braking, v1", "braking, v2"]
    assert page.locator("h1").first.inner_text() == "No regression was found from version v1 to version v2"
    old, new = page.locator("table.better tbody tr").first.locator("b").all_inner_texts()
    assert not old.startswith("0 of") and new.startswith("0 of")
    chances = re.findall(r"model: (\d+)%", page.locator("table.better tbody tr").first.inner_text())
    assert int(chances[0]) > 70 and int(chances[1]) < 10
    row = page.locator("table.better-scenarios tbody tr").first
    assert row.locator("b").all_inner_texts() == ["failed", "passed"] and "m/s" in row.inner_text()
    assert page.locator("table.better-scenarios tbody tr").count() == len(before.state.failures)
    anchors = page.evaluate("[...document.querySelectorAll('[id]')].map(element => element.id)")
    targets = page.evaluate(
        "[...document.querySelectorAll('a[href^=\"#\"]')].map(link => link.hash.slice(1))"
    )
    assert len(set(anchors)) == len(anchors) and set(targets) <= set(anchors)


def test_a_real_table_fits_a_phone_and_a_printed_page(play, show, shared_data):
    text = f"""
        failure.below = 26.0
        pool = {{ file = '{shared_data / "paired" / "carla.csv"}', id = "id", features = ["*"] }}
        proxies = {{ fps10.column = "proxy", fps15.column = "proxy_15fps" }}
        target = {{ column = "target", runs = 60 }}
        search.strategy = "proxy-top"
    """
    page = show(play(text), width=360)
    assert "the 431 rows of carla.csv" in page.inner_text("#rate")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4 less its margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 688
