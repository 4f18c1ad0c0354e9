"""The default store: a SQLite file and a folder of artifacts beside the campaign.

The store may have come from someone else, so neither its links nor the locations that it records are followed.
"""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from pathlib import Path
from urllib.parse import quote

from orchestrator.errors import WeakspotError
from orchestrator.files import replacing

DATABASE = "mlflow.db"
ARTIFACTS = "mlflow-artifacts"
UID_TAG = "weakspot.uid"  # marks the runs that the mirror made
_JOURNAL_MAGIC = bytes.fromhex("d9d505f920a163d7")


def local_uri(root: Path) -> str:
    """SQLAlchemy 2.1 unquotes the path and 2.0 doesn't, so it is quoted only where it would be misread otherwise."""
    path = str(root.resolve() / DATABASE)
    return f"sqlite:///{path if _opened_by(f'sqlite:///{path}') == path else quote(path, safe='/ ')}"


def _opened_by(uri: str) -> str | None:
    from sqlalchemy.engine import make_url

    return make_url(uri).database


def prepare(root: Path) -> None:
    """Creates the store, or makes an existing one safe to write to. Raises if it leads outside `root`."""
    root = root.resolve()
    if _opened_by(local_uri(root)) != str(root / DATABASE):
        raise WeakspotError(
            "this SQLAlchemy opens no path with a `?`. Rename the folder, or install version 2.1"
        )
    _refuse_links(root)
    _refuse_foreign_journal(root / f"{DATABASE}-journal")
    if not (root / DATABASE).exists():
        _create(root / DATABASE)
    _relocate_artifacts(root)


def save_artifact(artifacts: Path, run_id: str, name: str, text: str) -> None:
    """Writes where `prepare` has told MLflow to look, without asking the database for the place."""
    if not run_id.isalnum():
        raise WeakspotError(f"{DATABASE} holds a damaged run id. Delete it, and `run` makes it anew")
    path, content = artifacts / run_id / "artifacts" / name, text.encode()
    if not path.exists() or path.read_bytes() != content:
        with replacing(path) as partial:
            partial.write_bytes(content)


def _refuse_links(root: Path) -> None:
    paths = [root / f"{DATABASE}{suffix}" for suffix in ("", "-journal", "-wal", "-shm")]
    paths.append(root / ARTIFACTS)
    while paths:
        path = paths.pop()
        if path.is_symlink() or path.is_fifo() or path.is_char_device() or path.is_block_device():
            raise WeakspotError(
                f"{path.relative_to(root)} is a link or a special file, which weakspot doesn't write through. "
                "Delete it, or set MLFLOW_TRACKING_URI"
            )
        if path.is_dir():
            paths.extend(path.iterdir())


def _refuse_foreign_journal(path: Path) -> None:
    """A journal that ends with SQLite's magic number names a second file, which recovery would delete."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as journal:
        journal.seek(max(0, os.fstat(journal.fileno()).st_size - len(_JOURNAL_MAGIC)))
        if journal.read() == _JOURNAL_MAGIC:
            raise WeakspotError(
                f"{path.name} refers to another file. Delete it and {DATABASE}, and `run` makes the store anew"
            )


def _relocate_artifacts(root: Path) -> None:
    """MLflow records artifacts by absolute path, and the folder may have moved."""
    here = (root / ARTIFACTS).as_uri()
    with contextlib.closing(sqlite3.connect(root / DATABASE)) as database, database:
        moved = database.execute(
            "SELECT DISTINCT artifact_location FROM experiments "
            "WHERE artifact_location LIKE ? AND artifact_location != ?",
            (f"%/{ARTIFACTS}", here),
        )
        for (old,) in moved.fetchall():
            database.execute("UPDATE runs SET artifact_uri = replace(artifact_uri, ?, ?)", (old, here))
        database.execute("UPDATE experiments SET artifact_location = ?", (here,))
        database.execute(
            "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts' "
            "WHERE run_uuid IN (SELECT run_uuid FROM tags WHERE key = ?)",
            (here, UID_TAG),
        )


def _create(path: Path) -> None:
    """MLflow builds its tables in many steps, and a store that was cut off among them never opens again."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory() as scratch:
        store = SqlAlchemyStore(local_uri(Path(scratch)), (path.parent / ARTIFACTS).as_uri())
        store.engine.dispose()
        with replacing(path) as partial:
            shutil.copyfile(Path(scratch, DATABASE), partial)
