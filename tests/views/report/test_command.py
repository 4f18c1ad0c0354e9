import json
import re

import pytest
from click.testing import CliRunner

from orchestrator.cli.viewing import report
from orchestrator.errors import InputError


def call(*arguments):
    return CliRunner().invoke(report, list(map(str, arguments)), catch_exceptions=False).stdout


def test_json_has_the_failures_modes_and_rate(play):
    folder = play()
    figures = json.loads(call(folder.path, "--json"))
    assert figures["failures"] == len(folder.state.failures) > 0
    assert sorted(run for mode in figures["modes"] for run in mode["runs"]) == [
        r.id for r in folder.state.failures
    ]
    assert "speed" in figures["modes"][0]["rule"]
    assert figures["rate"]["low"] < figures["rate"]["estimate"] < figures["rate"]["high"]
    assert figures["proxies"]["proxy"]["verdict"] == "good"
    assert not (folder.path / "report.html").exists()


def test_json_of_a_campaign_with_no_results(play):
    figures = json.loads(call(play(target=None).path, "--json"))
    assert (figures["failures"], figures["modes"], figures["rate"]) == (0, [], None)


def test_the_page_goes_into_the_folder_and_is_the_same_each_time(play):
    folder = play(target__runs=15)
    page, ledger = folder.path / "report.html", (folder.path / "ledger.jsonl").read_bytes()
    assert call(folder.path) == f"{page}\n"
    first = page.read_text(encoding="utf-8")
    call(folder.path)
    written = re.compile(r"Written by weakspot on .*\d{4}-\d\d-\d\d \d\d:\d\d UTC")
    assert written.search(first) and written.sub("", page.read_text(encoding="utf-8")) == written.sub(
        "", first
    )
    assert (folder.path / "ledger.jsonl").read_bytes() == ledger


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing"], "holds no campaign"),
        (["out", "out", "out", "--json"], "one folder"),
        (["out", "-o", "out/ledger.jsonl"], "no name for an HTML file"),
        (["out", "-o", "out"], "no name for an HTML file"),
    ],
)
def test_bad_input_is_refused(play, tmp_path, monkeypatch, arguments, message):
    play(target=None)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        call(*arguments)
