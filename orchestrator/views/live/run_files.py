"""Which files of a campaign's folder may be served, and how: only a run's own, and never as markup."""

from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from starlette.responses import FileResponse

from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot

MAX_LISTED = 500
PICTURES = {
    ".png": "image/png",
    ".jpg": "image/jpeg",
    ".jpeg": "image/jpeg",
    ".gif": "image/gif",
    ".webp": "image/webp",
    ".svg": "image/svg+xml",
}
TEXTS = (".txt", ".log", ".csv", ".tsv", ".json", ".jsonl", ".md", ".yaml", ".toml")


@dataclass(frozen=True)
class RunFile:
    relative: str  # to the campaign's folder
    name: str
    size: int

    @property
    def href(self) -> str:
        return quote(self.relative)

    @property
    def is_picture(self) -> bool:
        return PurePosixPath(self.name).suffix.lower() in PICTURES


def file_of(snapshot: Snapshot, run: Run, relative: str) -> Path | None:
    is_own = relative == run.outcome.trace or any(relative.startswith(f"{f}/") for f in run.folders)
    path = snapshot.storage.files.local(relative) if is_own and relative.isprintable() else None
    return path if path and path.is_file() else None


def files_of(snapshot: Snapshot, run: Run) -> list[RunFile]:
    files = [
        RunFile(relative, relative.split("/", 2)[2], path.stat().st_size)
        for relative, path in snapshot.files_of(run, MAX_LISTED)
        if relative.isprintable()
    ]
    if trace := file_of(snapshot, run, run.outcome.trace):
        files.insert(0, RunFile(run.outcome.trace, f"trace{trace.suffix}", trace.stat().st_size))
    return files


def file_response(path: Path) -> FileResponse:
    """Pictures and plain text are shown, and all else is a download.

    So is an SVG, as a browser runs its scripts if it is opened alone. In an `img` it is a still picture.
    """
    suffix = path.suffix.lower()
    kind = "text/plain" if suffix in TEXTS else PICTURES.get(suffix)
    return FileResponse(
        path,
        media_type=kind or "application/octet-stream",
        filename=path.name,
        content_disposition_type="inline" if kind and suffix != ".svg" else "attachment",
        headers={"Content-Security-Policy": "sandbox; default-src 'none'; style-src 'unsafe-inline'"},
    )
