"""A run's files as the page has them: links, pictures and videos."""

import base64
import io
import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from PIL import Image

from orchestrator.store.location import Location, relative
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.templating import VIDEOS

PICTURE_BYTES = 4_000_000  # in the page, all pictures and videos together
_EMBEDDED_VIDEO = 1_000_000
MAX_FILES = 8  # listed for a run
MAX_PICTURES = 3  # shown for a run
_AS_IT_IS, _UNSHRINKABLE, _READABLE = 60_000, 400_000, 50_000_000
_LARGEST = (1400, 700)
_TYPES = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".gif": "gif", ".svg": "svg+xml"}


@dataclass(frozen=True)
class Link:
    name: str
    href: str


@dataclass(frozen=True)
class Picture:
    name: str
    uri: str


def _encoded(file: Path) -> str | None:
    """None for a file that is damaged or too large: its link remains."""
    kind = _TYPES[file.suffix.lower()]
    try:
        if file.stat().st_size > (_UNSHRINKABLE if kind == "svg+xml" else _READABLE):
            return None
        data = file.read_bytes()
        if kind != "svg+xml":
            with Image.open(io.BytesIO(data)) as image:
                image.load()
                if len(data) > (_UNSHRINKABLE if kind == "gif" else _AS_IT_IS):
                    data, kind = _shrunk(image), "jpeg"
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _shrunk(image: Image.Image) -> bytes:
    small, file = image.convert("RGBA"), io.BytesIO()
    small.thumbnail(_LARGEST)
    Image.alpha_composite(Image.new("RGBA", small.size, "white"), small).convert("RGB").save(
        file, "JPEG", quality=80
    )
    return file.getvalue()


class Files:
    """Of one campaign folder. Whoever asks for pictures first gets the room."""

    def __init__(self, snapshot: Snapshot, page: Location, room: int) -> None:
        self._snapshot, self._beside, self._room = snapshot, page.resolve().parent, room
        self._sizes: dict[str, dict[PurePosixPath, int]] = {}
        self.left_out = 0

    def _kept(self, run: Run) -> dict[PurePosixPath, int]:
        """The run's files with their sizes, pictures first."""
        if run.id not in self._sizes:
            sizes = {PurePosixPath(name): size for name, size in self._snapshot.files_of(run, 2000) if size}
            order = sorted(sizes, key=lambda file: (file.suffix.lower() not in _TYPES, file))
            self._sizes[run.id] = {file: sizes[file] for file in order}
        return self._sizes[run.id]

    def _link(self, text: str, name: str) -> Link:
        """A relative link. A page outside the campaign's bucket gets the object's address."""
        file = self._snapshot.path.resolve() / name
        way = relative(file, self._beside)
        return Link(text, "./" + quote(os.fsencode(way)) if way else quote(os.fsencode(str(file)), safe=":/"))

    def links(self, run: Run) -> list[Link]:
        files = list(self._kept(run))
        links = [self._link(file.name, str(file)) for file in files[:MAX_FILES]]
        if len(files) > MAX_FILES:
            folder = next(name for name in run.folders if any(file.is_relative_to(name) for file in files))
            links.append(self._link(f"{len(files) - MAX_FILES} more", folder))
        return links

    def pictures(self, run: Run, most: int = MAX_PICTURES) -> list[Picture]:
        pictures = []
        for file in [file for file in self._kept(run) if file.suffix.lower() in _TYPES][:most]:
            path = self._snapshot.storage.files.local(str(file)) if self._room > 0 else None
            uri = _encoded(path) if path else None
            self._room -= len(uri or "")
            if uri and self._room >= 0:
                pictures.append(Picture(file.name, uri))
            else:
                self.left_out += 1
        return pictures

    def video(self, run: Run) -> Picture | None:
        """A small one is in the page. A larger one plays from the campaign's folder."""
        if not (file := next((file for file in self._kept(run) if file.suffix.lower() in VIDEOS), None)):
            return None
        fits = self._kept(run)[file] <= min(self._room, _EMBEDDED_VIDEO)
        if fits and (path := self._snapshot.storage.files.local(str(file))):
            self._room -= len(text := base64.b64encode(path.read_bytes()).decode())
            return Picture(file.name, f"data:{VIDEOS[file.suffix.lower()]};base64,{text}")
        return Picture(file.name, self._link(file.name, str(file)).href)
