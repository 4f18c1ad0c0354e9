import io
import shutil
import signal
import ssl
import subprocess
from pathlib import Path

import psutil
import pytest

from orchestrator.operations.results import Upload, attach
from orchestrator.store.events import Started
from orchestrator.store.folder import Folder
from orchestrator.views.live.guard import MAX_LOG, MAX_UPLOAD
from tests.support.live import recorded, track
from tests.support.project import isolation, lacking, wait_for

NEXT = {"do": "next", "operator": "day shift"}
PAGES = ["/", "/live.js", "/live.css", "/c/c/runs", "/c/c/runs/t0001", "/c/c/rig", "/c/c/rig?run=t0001"]


def contents():
    return {path: path.read_bytes() for path in Path("runs").rglob("*") if path.is_file()}


def test_only_the_token_from_this_site_under_this_name_gets_in(serve):
    track().ask(1)
    server, before = serve("runs/c"), contents()
    (listening,) = [
        c for c in psutil.Process(server.process.popen.pid).net_connections() if c.status == "LISTEN"
    ]
    assert listening.laddr.ip == "127.0.0.1" and "Warning" not in server.process.said

    for path in [*PAGES, "/c/c/", "/c/c/files/t0001/log.txt", "/nowhere"]:
        for cookie in (None, f"{server.cookie}=", f"{server.cookie}={server.token[:-1]}é"):
            reply = server.request(path, Cookie=cookie)
            assert reply.status == 403 and "track" not in reply.text
    assert server.request("/?token=wrong", Cookie=None).status == 403
    assert server.post(NEXT, Cookie=None).status == 403
    assert server.request(f"/c/c/enter?token={server.token}", b"", Cookie=None).status == 403
    first = server.request(f"/?token={server.token}", Cookie=None)
    cookie = first.headers["Set-Cookie"]
    assert first.status == 200 and "HttpOnly" in cookie and "SameSite=strict" in cookie
    for path in PAGES:
        reply = server.request(path, Cookie=cookie.partition(";")[0])
        assert reply.status == 200 and server.token not in reply.text
        assert "default-src 'none'" in reply.headers["Content-Security-Policy"]

    for host in (
        "example.org",
        f"127.0.0.1.example.org:{server.port}",
        "192.0.2.1",
        "localhost@example.org",
        "",
    ):
        assert server.request(f"/?token={server.token}", Host=host).status == 400
        assert server.post(NEXT, Host=host, Origin=f"http://{host}").status == 400
    assert server.request("/", Host="localhost:9000").status == 200  # the near end of an SSH tunnel

    for origin in ("http://example.org", "http://127.0.0.1:1", "null", None):
        assert server.post(NEXT, Origin=origin).status == 403
    for site in ("cross-site", "same-site"):
        assert server.request("/", Sec_Fetch_Site=site).status == 403
        assert server.post(NEXT, Sec_Fetch_Site=site).status == 403
    assert contents() == before
    assert server.post(NEXT).status == 200
    wait_for(lambda: contents() != before, "the next run")

    server.process.popen.send_signal(signal.SIGINT)
    assert server.process.end(0).count(server.token) == 1


def test_read_only_shows_no_form_takes_no_entry_and_writes_nothing(serve):
    track().ask(1)
    server, before = serve("runs/c", "--read-only"), contents()
    for path in PAGES:
        reply = server.request(path)
        assert reply.status == 200 and 'method="post"' not in reply.text
    assert "m/s" in reply.text
    assert server.post(NEXT).status == 403
    assert contents() == before


def test_it_serves_the_runs_own_files_and_no_others(project, serve):
    track().ask(3)
    secret = project.write("secret.txt", "private")
    folder = Folder.open(Path("runs/c"))
    with folder.transaction() as transaction:  # a stranger's ledger may name any folder
        for run_id, files in (("t0001", "files/t0001"), ("t0002", "../.."), ("t0003", "files/t0003")):
            transaction.add(Started(id=run_id, files=files))
    project.write("runs/c/files/t0001/deep/log.txt", "braking")
    project.write("runs/c/files/t0001.old/log.txt", "private")
    Path("runs/c/files/t0001/link.txt").symlink_to(secret)
    Path("runs/c/files/t0003").symlink_to(project.path)
    markup = b"<svg xmlns='http://www.w3.org/2000/svg'><script>alert(1)</script></svg>"
    run = attach(
        folder, "t0001", "", [Upload(name, io.BytesIO(markup)) for name in ("a.svg", "a.html", "a.png")]
    )
    server = serve("runs/c")

    assert server.request("/c/c/files/t0001/deep/log.txt").text == "braking"
    for path in (
        "ledger.jsonl",
        "files/t0001/link.txt",
        "files/t0001.old/log.txt",
        "files/t0003/secret.txt",
        "files/t0001/../../ledger.jsonl",
        "files/t0001/%2e%2e/%2e%2e/ledger.jsonl",
        f"files/t0001/{secret}",
        "files/t0001/deep",
        "files/t0001/%00",
        f"files/t0001/{'x' * 5000}",
        "../../secret.txt",
    ):
        assert server.request(f"/c/c/{path}").status == 404, path
    for run_id in ("t0001", "t0002", "t0003"):
        page = server.request(f"/c/c/runs/{run_id}")
        assert page.status == 200 and "secret.txt" not in page.text and "link.txt" not in page.text

    sent = [server.request(f"/c/c/{each.file}").headers for each in run.attachments]
    assert [(h["Content-Type"], h["Content-Disposition"].partition(";")[0]) for h in sent] == [
        ("image/svg+xml", "attachment"),
        ("application/octet-stream", "attachment"),
        ("image/png", "inline"),
    ]
    assert all(
        "sandbox" in h["Content-Security-Policy"] and h["X-Content-Type-Options"] == "nosniff" for h in sent
    )


def test_uploads_are_limited_and_stay_in_the_runs_folder(project, serve):
    track().ask(2)
    server = serve("runs/c")
    assert server.request("/c/c/enter", b"", Content_Length=str(MAX_LOG + MAX_UPLOAD + 1)).status == 413
    assert server.post(NEXT | {"files": ("film.mp4", bytes(MAX_UPLOAD + 1))}).status == 413
    assert server.request("/c/c/enter", b"0\r\n\r\n", Transfer_Encoding="chunked").status == 411
    assert server.post(NEXT | {"files": [("a.txt", b"a")] * 11}).status == 400
    assert server.request("/c/c/enter", b"torn", Content_Type="multipart/form-data; boundary=b").status == 400
    press = server.form("t0001", "runs/")
    assert press("attach", note="x" * 4001)["field"] == "note"
    assert recorded("attached") == []

    names = ["../../../ledger.jsonl", "..", "C:\\photos\\Bremse ü.JPG", "速" * 200 + ".txt", ".hidden", "-rf"]
    assert "go" in press("attach", files=[(name, name.encode()) for name in names])
    kept = [Path("runs/c", event["file"]) for event in recorded("attached")]
    assert [path.read_text() for path in kept] == names
    assert {path.parent for path in kept} == {Path("runs/c/attachments/t0001")}
    assert kept[2].name.startswith("Bremse_ü-") and kept[2].suffix == ".JPG"

    (outside := project.path / "outside").mkdir()
    Path("runs/c/attachments/t0002").symlink_to(outside)
    assert "link" in server.form("t0002", "runs/")("attach", files=[("a.txt", b"a")])["problem"]
    assert list(outside.iterdir()) == []


def test_tls_and_another_name_and_a_token_that_is_kept(project, serve):
    if not shutil.which("openssl"):
        lacking("openssl is not installed")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=rig -keyout k.pem"
    )
    subprocess.run([*command.split(), "-out", "c.pem", "-addext", "subjectAltName=IP:127.0.0.1"], check=True)
    track()
    server = serve(
        "runs/c", "--cert", "c.pem", "--key", "k.pem", "--allow-host", "rig.test", "--token-file", "t"
    )
    server.tls = ssl.create_default_context(cafile="c.pem")
    assert server.address.startswith("https://")
    assert "Secure" in server.request(f"/?token={server.token}", Cookie=None).headers["Set-Cookie"]
    assert server.request("/", Host="RIG.test").status == 200
    assert Path("t").read_text().strip() == server.token and Path("t").stat().st_mode & 0o077 == 0
    assert "in use" in project.refused("serve", "runs/c", "--port", server.port)
    assert "c.pem" in project.refused("serve", "runs/c", "--cert", "c.pem")


def test_opening_it_to_a_network_warns(project):
    if not isolation():
        lacking("no network namespace can be made")
    track()
    process = project.start("serve", "runs/c", "--host", "0.0.0.0", "--allow-host", "rig.test")
    process.until(lambda: "Ctrl-C" in process.said)
    assert process.said.startswith("http://rig.test:8642/?token=")
    assert "open to the network" in process.said and "--cert" in process.said


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["runs/none"], "runs/none"),
        (["--key", "k.pem"], "--cert"),
        (["--cert", "missing.pem"], "missing.pem"),
        (["--host", ""], "--host"),
        (["--allow-host", "https://rig"], "--allow-host"),
        (["--url", "hub.example.org/me"], "--url"),
        (["--token-file", "c.toml"], "c.toml"),
    ],
)
def test_a_wrong_flag_is_named(project, arguments, named):
    track()
    assert named in project.refused("serve", "runs/c", "--port", 0, *arguments)


def test_status_loads_nothing_of_the_server(project):
    track()
    said = project.start("status", "runs/c", PYTHONPROFILEIMPORTTIME="1").end()
    assert "orchestrator.views.status" in said
    assert not [
        name for name in ("orchestrator.views.live", "starlette", "uvicorn", "jinja2") if name in said
    ]
