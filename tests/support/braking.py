"""A small campaign with one known mode, and the fixtures that play it and show its report."""

import pytest

from orchestrator.campaign.load import load_campaign
from orchestrator.driver.simulate import simulate
from orchestrator.store.configure import configure
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import storage_at

SPACE = """
[space]
speed = { low = 5.0, high = 30.0, unit = "m/s" }
gap = { low = 2.0, high = 60.0, log = true, unit = "m" }
road = { choices = ["dry", "wet", "ice"] }
"""
SYSTEMS = """
[proxy]
python = "unused.py:proxy"
runs = 400
[target]
python = "unused.py:target"
runs = 60
[search]
strategy = "random"
initial = 60
"""
BRAKING = f"name = 'braking'\n[failure]\nmetric = 'ttc'\nbelow = 0.0\n{SPACE}{SYSTEMS}"


def braking(scenario):
    """Fails on ice, at speed."""
    return 20 - scenario["speed"] * (1.6 if scenario["road"] == "ice" else 0.6)


@pytest.fixture
def play(tmp_path):
    """Plays a campaign into a folder, and opens that afresh. With `target=None` it only starts the folder."""

    def play(text=BRAKING, *, target=braking, proxy=braking, name="out", **overrides):
        file, path = tmp_path / "campaign.toml", tmp_path / name
        file.write_text(text, encoding="utf-8")
        loaded = load_campaign(file, {key.replace("__", "."): value for key, value in overrides.items()})
        if target is None:
            return configure(storage_at(path), loaded)[0]
        given = dict.fromkeys(loaded.campaign.proxy_systems, proxy) | {"target": target}
        systems = {name: given[name] for name, system in loaded.campaign.systems.items() if system.python}
        simulate(loaded, systems=systems, path=path)
        return Folder.open(path)

    play.text = BRAKING
    return play


@pytest.fixture
def show(browser, tmp_path):
    """Opens the folders' report. Whatever the test, it must load cleanly, fit its window and ask for nothing."""
    from orchestrator.views.report.writing import write_report

    context, faults = browser.new_context(offline=True), []

    def show(*folders, width=1200, opened=True):
        file = tmp_path / "report.html"
        write_report([folder.snapshot() for folder in folders], file)
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 800})
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("data:", tmp_path.as_uri())) or faults.append(request.url)
            ),
        )
        page.goto(file.as_uri())
        if opened:
            page.evaluate("document.querySelectorAll('details').forEach((part) => (part.open = true))")
        assert (
            page.evaluate("[...document.images].filter(i => !i.naturalWidth || !i.alt).map(i => i.alt)") == []
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert not {"nan", "None", "inf", "nan%"} & set(page.inner_text("body").replace(".", " ").split())
        return page

    yield show
    context.close()
    assert faults == []
