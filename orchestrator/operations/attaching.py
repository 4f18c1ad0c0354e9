"""Keeping a person's notes and files with a run."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from io import BufferedReader
from pathlib import PurePosixPath
from typing import BinaryIO, cast

from orchestrator.operations.steering import find_run
from orchestrator.store.events import Attached
from orchestrator.store.folder import Folder
from orchestrator.store.run import Run
from orchestrator.store.storage import attachments_of


@dataclass(frozen=True)
class Upload:
    name: str  # as the sender calls it
    content: BinaryIO

    @property
    def safe_name(self) -> str:
        """With no folder, and short enough for any disk."""
        last_part = re.split(r"[/\\]", self.name)[-1]
        name = PurePosixPath(re.sub(r"[^\w.-]+", "_", last_part).lstrip(".-") or "file")
        return name.stem[:40] + name.suffix[:10]


def _keep(folder: Folder, run: Run, upload: Upload) -> str:
    """The name has a digest of the content, as a tablet calls every photo `image.jpg`."""
    upload.content.seek(0)
    name = PurePosixPath(upload.safe_name)
    digest = hashlib.file_digest(cast(BufferedReader, upload.content), "sha256").hexdigest()
    relative = f"{attachments_of(run.id)}/{name.stem}-{digest[:10]}{name.suffix}"
    upload.content.seek(0)
    folder.storage.files.write(relative, upload.content)
    return relative


def attach(folder: Folder, run_id: str, note: str, uploads: Sequence[Upload]) -> Run:
    """A file is on disk before the ledger names it. Attaching the same again changes nothing."""
    run = find_run(folder.state, run_id)
    wanted = [(note, "")] if note else []
    wanted += [("", _keep(folder, run, upload)) for upload in uploads]
    with folder.transaction() as transaction:
        known = {(each.note, each.file) for each in folder.state.runs[run.id].attachments}
        for text, file in dict.fromkeys(wanted):
            if (text, file) not in known:
                transaction.add(Attached(id=run.id, note=text, file=file))
    return folder.state.runs[run.id]
