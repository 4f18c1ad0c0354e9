"""The first screen alone answers, its figures are the export's, and its commands run."""

import re
import shlex
from dataclasses import replace

import pytest

import weakspot
from orchestrator.builds import text as change_text
from orchestrator.builds.comparison import BuildComparison
from orchestrator.cli.summary import summary
from orchestrator.store.folder import Folder
from orchestrator.views.answers import Answers
from orchestrator.views.report.budgets import budget_table
from tests.support.braking import BRAKING, braking
from tests.support.campaigns import box, findings, rows
from tests.support.project import QUIET

THREE = BRAKING.replace(
    "[failure]\nmetric = 'ttc'\nbelow = 0.0",
    """
    requirements.stops = { metric = "ttc", below = 0.0, unit = "s", description = "It must stop in time" }
    requirements.quiet = { above = 27.0 }
    requirements.cool = { above = 99.0 }
    """,
)


def three(scenario):
    return {"ttc": braking(scenario), "quiet": scenario["speed"], "cool": scenario["gap"]}


@pytest.mark.slow
def test_three_requirements_fit_one_screen_and_the_rest_opens_on_demand(play, show):
    folder = play(THREE, target=three, proxy=three)
    page = show(folder, width=1280, opened=False)
    stops, quiet, cool = page.locator(".findings").all()
    assert cool.bounding_box()["y"] + cool.bounding_box()["height"] <= 800
    assert "It must stop in time. A run fails if ttc is under 0 s." in stops.inner_text()
    assert "road is ice" in stops.inner_text() and re.search(r"speed is at least 2\d", quiet.inner_text())
    assert "No failure was found" in cool.inner_text() and "search.goal=rate" in cool.inner_text()
    assert all(card.locator("img").count() == 1 for card in (stops, quiet, cool))
    assert not re.search(r"target(?!\.)|proxy|Pearson|Spearman", page.inner_text("body"))
    broke = [row["broke"] or "" for row in rows(weakspot.open(folder.path))]
    assert f"of {sum('quiet' in names for names in broke)} real failures" in quiet.inner_text()

    assert not page.locator("#r1-mode-1").is_visible()
    stops.locator("a.badge").first.click()
    page.locator("#r1-mode-1 a").first.click()
    assert page.locator("tr:target").is_visible() and page.locator("details[open]").count() == 2
    page.emulate_media(media="print")
    assert page.locator("#r1-modes").is_visible() and not page.locator("#r2-modes").is_visible()
    assert len(summary(folder.snapshot(), findings(folder))) <= 10


def test_a_choice_that_all_failures_share_is_named_and_an_idle_one_is_not(play):
    (answer,) = Answers(findings(folder := play())).by_requirement.values()
    failures, others = (
        len(folder.state.failures),
        sum(r.scenario["road"] != "ice" for r in folder.state.counted),
    )
    assert answer.failures.lead == (
        f"All {failures} failures came where road is ice; none of the {others} runs elsewhere failed."
    )
    idle = play(name="idle", target=lambda scenario: 22 - scenario["speed"])
    assert findings(idle).by_requirement["ttc"].traits == []


def test_each_next_step_runs_and_leads_to_the_following_one(project):
    project.write(
        "c.toml",
        box('python = "sim.py:height"\nruns = 24\nversion = "1"', 'python = "sim.py:height"\nruns = 60'),
    )
    project.cli("run", "c.toml", *QUIET, without_ray=True)
    verbs = []
    while "replay" not in verbs:
        answers = Answers(findings(Folder.open(project.path / "runs/c")))
        step = answers.step or next(iter(answers.by_requirement.values())).step
        _, verb, *rest = shlex.split(step.command)
        project.cli(
            verb, *rest, *(QUIET if verb == "run" else ()), without_ray=True, status=int(verb == "replay")
        )
        verbs.append(verb)
        assert len(verbs) < 6
    assert verbs[-2:] == ["shrink", "replay"]

    real, simulated = budget_table(Folder.open(project.path / "runs/c").snapshot())
    exported = project.rows()
    assert real.total.runs == sum(part.runs for part in real.parts) == len(exported)
    assert real.parts[-1].runs == sum(row["purpose"] == "shrink" for row in exported) > 0
    assert real.total.seconds == pytest.approx(project.status()["cost"]["target"], abs=1e-4)
    assert simulated.total.runs == len(project.rows("proxy"))


def test_a_comparison_has_one_sentence_for_each_change(play):
    def second(scenario):
        return three(scenario) | {"ttc": 9.0, "cool": 100.0 * (scenario["road"] == "wet")}

    old = play(THREE, target=three, proxy=three, target__version="1")
    new = play(THREE, name="new", target=second, proxy=three, target__version="2")
    comparison = BuildComparison(old.snapshot(), new.snapshot())
    worse, better = map(str, change_text.changes(comparison))
    wet = sum(run.scenario["road"] == "wet" for run in new.state.counted)
    assert change_text.headline(comparison) == "Version 2 fails where version 1 passed"
    assert worse == (
        f"cool now fails where road is wet: {wet} of {wet} runs there failed, against 0 of {wet} on version 1."
    )
    assert better.startswith("stops is fixed: ") and "in all 60 new runs" in better


@pytest.mark.slow
@pytest.mark.parametrize("padding", [0, 2_000_000])
def test_the_mildest_failures_video_plays_from_the_page_or_from_the_folder(play, show, browser, padding):
    folder = play()
    run = folder.state.runs[findings(folder).modes[0].mildest]
    folder.state.runs[run.id] = replace(run, files=f"files/{run.id}")
    (kept := folder.path / "files" / run.id).mkdir(parents=True)
    recorder = browser.new_page()
    clip = recorder.evaluate(RECORD)
    recorder.close()
    (kept / "cam era.webm").write_bytes(bytes(clip) + bytes(padding))
    video = show(folder).locator("#mode-1 video")
    assert video.get_attribute("src").startswith("data:") == (not padding)
    assert video.evaluate("video => video.play().then(() => video.videoWidth)") == 64


RECORD = """async () => {
    const canvas = Object.assign(document.createElement("canvas"), { width: 64, height: 48 });
    const paint = setInterval(() => canvas.getContext("2d").fillRect(Math.random() * 60, 0, 4, 48), 20);
    const recorder = new MediaRecorder(canvas.captureStream(), { mimeType: "video/webm;codecs=vp8" });
    const parts = [];
    recorder.start(100);
    await new Promise((done) => (recorder.ondataavailable = ({ data }) => data.size && parts.push(data) > 3 && done()));
    clearInterval(paint);
    return [...new Uint8Array(await new Blob(parts).arrayBuffer())];
}"""
