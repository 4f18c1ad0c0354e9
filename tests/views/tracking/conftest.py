import pytest

from orchestrator.views.tracking import local_store


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """MLflow takes seconds to make its tables, so tests copy this file."""
    local_store.prepare(root := tmp_path_factory.mktemp("store"))
    return root / "mlflow.db"
