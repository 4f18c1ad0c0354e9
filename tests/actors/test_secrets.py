"""A secret reaches only the system that names it, and nothing that is recorded."""

import base64
import json
import os
import sys
from pathlib import Path
from urllib.parse import quote, quote_plus

import pytest

import weakspot
from actors.host import secrets
from actors.host.secrets import hide_secrets, hide_secrets_in_files
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.workers.cluster import LocalCluster, hosted_spec
from orchestrator.store.ledger import storage_at
from tests.support.campaigns import box, rows, table
from tests.support.project import wait_for

SECRET = 'p@s/w ö"r+d&1'
SPELLED = [
    SECRET,
    quote(SECRET),
    quote_plus(SECRET),
    quote(quote(SECRET, "")),
    quote(SECRET, "").lower(),
    json.dumps(SECRET)[1:-1],
]


@pytest.mark.parametrize("text", SPELLED)
def test_every_spelling_is_hidden_in_a_text_and_in_a_file(tmp_path, monkeypatch, text):
    assert hide_secrets(f"GET /?key={text} failed", [SECRET]) == "GET /?key=[secret] failed"
    monkeypatch.setattr(secrets, "CHUNK", 16)
    size, file = len(text.encode()), tmp_path / "log.bin"
    for start in range(40):
        file.write_bytes(b"\0" * start + text.encode() + b"\xff")
        hide_secrets_in_files(str(tmp_path), [SECRET])
        assert file.read_bytes() == b"\0" * start + b"[secret]".ljust(size, b"*") + b"\xff"


@pytest.mark.parametrize("user", ["a", "ab", "abc"])
def test_a_password_in_a_basic_authorization_is_hidden(user):
    header = base64.b64encode(f"{user}:{SECRET}".encode()).decode()
    before, after = hide_secrets(header, [SECRET]).split("[secret]")
    assert len(before) <= 6 and len(after) <= 3


def test_measurements_and_the_users_own_files_stay_as_they_are(tmp_path):
    (run := tmp_path / "run").mkdir()
    (tmp_path / "key").write_text("4711")
    (run / "linked").symlink_to(tmp_path / "key")
    (run / "hard").hardlink_to(tmp_path / "key")
    (run / "log").write_text("pin 4711, gap 0.4711, 147110")
    hide_secrets_in_files(str(run), ["4711"])
    assert [(tmp_path / name).read_text() for name in ("key", "run/hard", "run/log")] == [
        "4711",
        "****",
        "pin ****, gap 0.4711, 147110",
    ]


LEAKS = """
import os, sys, urllib.parse
token = open("token").read()
print("has it:", "RIG_TOKEN" in os.environ, token)
open(os.environ["WEAKSPOT_RUN_DIR"] + "/request.txt", "w").write(urllib.parse.quote_plus(token))
sys.exit("401 for https://rig/?key=" + urllib.parse.quote(token))
"""


def test_only_the_system_that_names_it_gets_it_and_neither_leaks_it(project, monkeypatch):
    monkeypatch.setenv("RIG_TOKEN", SECRET)
    project.write("token", SECRET)
    project.write("leaks.py", f"{LEAKS}# {project.path}")
    system = f'command = ["{sys.executable}", "-S", "leaks.py"]\nruns = 1'
    campaign = weakspot.create(project.write("c.toml", box(f'{system}\nsecrets = ["RIG_TOKEN"]', system)))
    with pytest.raises(weakspot.WeakspotError):
        campaign.run()
    for name in ("target", "proxy"):
        (row,) = rows(campaign, name)
        assert row["error"].endswith("?key=[secret]")
        printed = (campaign.folder / row["files"] / "stdout.txt").read_text()
        assert printed.startswith(f"has it: {name == 'target'} [secret]")
    kept = b"".join(path.read_bytes() for path in Path("runs").rglob("*") if path.is_file())
    assert not [text for text in SPELLED if text.encode() in kept]


def test_another_campaigns_secret_is_withheld_too(project, monkeypatch):
    monkeypatch.setenv("RIG_TOKEN", SECRET)
    other = load_campaign(
        project.write("a.toml", box('command = ["true"]\nruns = 1\nsecrets = ["RIG_TOKEN"]'))
    )
    loaded = load_campaign(
        project.write("b.toml", box('command = ["sh", "-c", "echo ${#RIG_TOKEN}"]\nruns = 1'))
    )
    runner = LocalCluster().spawn(
        hosted_spec(loaded, "target", beside=[other.campaign]), loaded.campaign.target
    )
    assert runner.run([{"id": "t1", "seed": 0, "scenario": {}}], 0)["outcomes"][0]["metrics"] == {"score": 0}
    runner.close()


def test_a_callable_proxy_cannot_put_the_targets_secret_on_record(project, monkeypatch):
    def proxy(scenario):
        return {"score": 0.5, "kind": os.environ["RIG_TOKEN"]}

    monkeypatch.setenv("RIG_TOKEN", SECRET)
    campaign = table(target={"secrets": ["RIG_TOKEN"], "runs": 2}, proxy={"python": proxy, "runs": 2})
    campaign.run()
    assert {row["kind"] for row in rows(campaign, "proxy")} == {"[secret]"}


def test_it_is_hidden_in_the_files_of_a_run_whose_actor_never_saw_its_end(project, monkeypatch):
    monkeypatch.setenv("RIG_TOKEN", SECRET)
    target = 'command = ["sh", "-c", "echo $RIG_TOKEN; sleep 60"]\nruns = 1\nsecrets = ["RIG_TOKEN"]'
    loaded = load_campaign(project.write("c.toml", box(target)))
    project.write("driver.json", '{"token": "t"}')
    runner = LocalCluster().spawn(
        hosted_spec(loaded, "target", storage_at(project.path), "t"), loaded.campaign.target
    )
    jobs = [{"id": f"t{n}", "seed": 0, "scenario": {}, "files": f"files/t{n}"} for n in (1, 2)]
    assert runner.run(jobs, 0)["status"] == "busy"
    printed = project.path / "files/t1/stdout.txt"
    wait_for(lambda: printed.exists() and printed.read_text(), "it to print")
    runner.abort()
    wait_for(lambda: printed.read_text().startswith("[secret]"), "the secret to be hidden", 30)
    runner.close()
