"""A run's kept files: its pictures go into the page while there is room, and all are linked."""

import base64
import io
import os
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from urllib.parse import quote

from PIL import Image

from orchestrator.ledger.run import Run

PICTURE_BYTES = 4_000_000  # in the page, all pictures together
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

    def __init__(self, folder: Path | None, page: Path, room: int) -> None:
        self._folder = folder.resolve() if folder else None
        self._beside, self._room = page.resolve().parent, room
        self.left_out = 0

    def _kept(self, run: Run) -> list[Path]:
        """Pictures first. A link that leads out of the folder is left out, since reports are passed on."""
        if not self._folder:
            return []
        found = [file for part in run.folders for file in islice((self._folder / part).rglob("*"), 2000)]
        files = [
            f for f in found if f.is_file() and f.resolve().is_relative_to(self._folder) and f.stat().st_size
        ]
        return sorted(files, key=lambda file: (file.suffix.lower() not in _TYPES, file))

    def _link(self, name: str, file: Path) -> Link:
        return Link(name, "./" + quote(os.fsencode(os.path.relpath(file, self._beside))))

    def links(self, run: Run) -> list[Link]:
        files = self._kept(run)
        links = [self._link(file.name, file) for file in files[:MAX_FILES]]
        if self._folder and len(files) > MAX_FILES:
            links.append(self._link(f"{len(files) - MAX_FILES} more", self._folder / run.folders[0]))
        return links

    def pictures(self, run: Run, most: int = MAX_PICTURES) -> list[Picture]:
        pictures = []
        for file in [file for file in self._kept(run) if file.suffix.lower() in _TYPES][:most]:
            uri = _encoded(file) if self._room > 0 else None
            self._room -= len(uri or "")
            if uri and self._room >= 0:
                pictures.append(Picture(file.name, uri))
            else:
                self.left_out += 1
        return pictures
