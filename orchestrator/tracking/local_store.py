"""The default store: a SQLite file and a folder of artifacts beside the campaign."""

import contextlib
import shutil
import sqlite3
import tempfile
from pathlib import Path
from urllib.parse import quote

from orchestrator.files import replacing

DATABASE = "mlflow.db"
ARTIFACTS = "mlflow-artifacts"


def local_uri(root: Path) -> str:
    return f"sqlite:///{quote(str(root.resolve() / DATABASE), safe='/ ')}"


def prepare(root: Path) -> None:
    root = root.resolve()
    if not (root / DATABASE).exists():
        _create(root / DATABASE)
    # MLflow records artifacts by absolute path, and the folder may have moved.
    with contextlib.closing(sqlite3.connect(root / DATABASE)) as database, database:
        here = (root / ARTIFACTS).as_uri()
        query = (
            "SELECT DISTINCT artifact_location FROM experiments "
            "WHERE artifact_location LIKE ? AND artifact_location != ?"
        )
        for (old,) in database.execute(query, (f"%/{ARTIFACTS}", here)).fetchall():
            database.execute("UPDATE runs SET artifact_uri = replace(artifact_uri, ?, ?)", (old, here))
            database.execute(
                "UPDATE experiments SET artifact_location = ? WHERE artifact_location = ?", (here, old)
            )


def _create(path: Path) -> None:
    """MLflow builds its tables in many steps, and a store that was cut off among them never opens again."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory() as scratch:
        store = SqlAlchemyStore(local_uri(Path(scratch)), (path.parent / ARTIFACTS).as_uri())
        store.engine.dispose()
        with replacing(path) as partial:
            shutil.copyfile(Path(scratch, DATABASE), partial)
