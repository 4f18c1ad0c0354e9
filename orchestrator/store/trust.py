"""Whether a folder's scorer is the user's own code. A folder can say anything, so this is kept outside it."""

import contextlib
import hashlib
import json
import os
from pathlib import Path

from actors.run_files import state_folder
from orchestrator import plugins
from orchestrator.campaign.load import Source, read_source
from orchestrator.store.ledger import Ledger
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.storage import REPLAYS


def _mark(snapshot: Snapshot) -> Path:
    """An empty file, which stands for this scorer in this project, for this folder in this place."""
    folder, uid = snapshot.path.resolve(), snapshot.state.uid
    if folder.parent.name == REPLAYS and (campaign := Ledger.find(folder.parent.parent)):
        folder, uid = folder.parent.parent, campaign.state.uid
    identity = json.dumps(
        [str(folder), uid, str(snapshot.source.home.resolve()), snapshot.campaign.target.scorer]
    )
    return state_folder(os.environ) / "trusted" / hashlib.sha256(identity.encode()).hexdigest()


def note_set_up(snapshot: Snapshot, source: Source) -> None:
    """Trusts a scorer that the user has just given, in a campaign file, a dict or a --set; never a folder's own."""
    given = not source.recorded or "target.scorer" in source.overridden
    if given and snapshot.storage.durable and snapshot.campaign.target.scorer and not source.task:
        with contextlib.suppress(OSError):  # then `tell` asks for --run-scorer
            (mark := _mark(snapshot)).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            mark.touch()


def _is_the_tasks_own(task: str, scorer: str) -> bool:
    """Whether it is a function beside the task's scorer. An earlier release may have named another one there."""
    if task not in plugins.names("tasks"):
        return False
    own = read_source(plugins.task_file(task))[0]["target"].get("scorer", "")
    source, _, function = scorer.rpartition(":")
    return bool(own) and source == own.rpartition(":")[0] and function.isidentifier()


def why_foreign(snapshot: Snapshot, scorer: str) -> str | None:
    """Why the scorer may be someone else's code, which came with the folder."""
    if not snapshot.storage.durable:  # the user has just named the campaign file
        return None
    if task := snapshot.source.task:
        return None if _is_the_tasks_own(task, scorer) else "it is not the task's own"
    source = scorer.rpartition(":")[0]
    # A module is looked for in the working folder first.
    place = snapshot.source.home / os.path.expanduser(source) if source.endswith(".py") else Path.cwd()
    inside = isinstance(folder := snapshot.path.resolve(), Path) and any(
        p.is_relative_to(folder) for p in (Path(os.path.abspath(place)), place.resolve())
    )
    if inside and not scorer.startswith(plugins.TASK_CODE):
        return "its code lies inside the campaign's folder"
    if not os.path.exists(_mark(snapshot)):
        return "you have not set this folder up from its campaign file, in this place and on this machine"
    return None
