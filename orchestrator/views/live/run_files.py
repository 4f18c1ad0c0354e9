"""Which files of a campaign's folder may be served, and how: only a run's own, and never as markup."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from starlette.responses import FileResponse

from orchestrator.store.run import Run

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


def own_folders(run: Run) -> list[str]:
    """A ledger may be a stranger's, and name any folder."""
    return [folder for folder in run.folders if re.fullmatch(r"(files|attachments)/\w[\w.-]*", folder)]


def is_file_of(campaign: Path, run: Run, relative: str) -> bool:
    if relative != run.outcome.trace and not any(relative.startswith(f"{f}/") for f in own_folders(run)):
        return False
    if not relative.isprintable():
        return False
    path = campaign.resolve() / relative
    # The real path differs where the way leads through a link, or through `..`.
    return os.path.realpath(path) == str(path) and os.path.isfile(path)


def _walk(campaign: Path, run: Run) -> Iterator[tuple[str, str]]:
    if run.outcome.trace:
        yield run.outcome.trace, f"trace{PurePosixPath(run.outcome.trace).suffix}"
    for folder in reversed(own_folders(run)):
        for parent, _, names in os.walk(campaign / folder):
            for path in (Path(parent, name) for name in sorted(names)):
                yield str(path.relative_to(campaign)), str(path.relative_to(campaign / folder))


def files_of(campaign: Path, run: Run) -> list[RunFile]:
    return [
        RunFile(relative, name, (campaign / relative).stat().st_size)
        for relative, name in islice(_walk(campaign, run), MAX_LISTED)
        if is_file_of(campaign, run, relative)
    ]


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
