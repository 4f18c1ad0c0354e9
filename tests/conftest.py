import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.project import Project, lacking

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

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


@pytest.fixture
def project(tmp_path, monkeypatch, capsys):
    """An empty working folder, with the stand-in systems, in which the command can be run."""
    monkeypatch.chdir(tmp_path)
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"):
        monkeypatch.delenv(name, raising=False)
    made = Project(tmp_path, capsys)
    yield made
    made.clean_up()
