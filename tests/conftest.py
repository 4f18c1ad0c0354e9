import fcntl
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.braking import play, show  # noqa: F401
from tests.support.buckets import bucket, minio  # noqa: F401
from tests.support.project import Project, lacking

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# In parallel workers, BLAS threads would only spin against each other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which the project may not ship."""
    folder = Path(os.environ.get("WEAKSPOT_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        lacking(f"no public data in {folder}; set WEAKSPOT_TEST_DATA")
    return folder


@pytest.fixture(autouse=True)
def share_the_machine(request, tmp_path_factory):
    """Tests run in two processes, but a cluster's run alone: under load, its nodes miss their heartbeats."""
    alone = request.node.get_closest_marker("cluster")
    shared = tmp_path_factory.getbasetemp().parent if "PYTEST_XDIST_WORKER" in os.environ else None
    if not shared:
        yield
        return
    with open(shared / "machine.lock", "w") as machine:
        with open(shared / "queue.lock", "w") as queue:  # so that short tests can't keep overtaking
            fcntl.flock(queue, fcntl.LOCK_EX)
            fcntl.flock(machine, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        yield
        fcntl.flock(machine, fcntl.LOCK_UN)  # a forked child may still hold the file


@pytest.fixture(autouse=True, scope="session")
def spare_the_users_state(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def project(tmp_path, monkeypatch, capsys):
    """An empty working folder, with the stand-in systems, in which the command can be run."""
    monkeypatch.chdir(tmp_path)
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"):
        monkeypatch.delenv(name, raising=False)
    made = Project(tmp_path, capsys)
    yield made
    made.clean_up()


@pytest.fixture(scope="session")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        lacking("playwright is not installed")
    if not program:
        lacking("Chromium is not installed")
    with sync_playwright() as playwright:
        # No name resolves, so that neither the page nor the browser itself reaches any other host.
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        )
