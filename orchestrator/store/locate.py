"""Finding the folder that a command is meant for."""

import contextlib
import os
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeGuard

from orchestrator import plugins
from orchestrator.campaign.load import ResolvedCampaign, load_campaign, read_source
from orchestrator.errors import InputError
from orchestrator.store.configure import configure
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import holds_campaign, storage_at
from orchestrator.store.location import Location
from orchestrator.store.memory import MemoryStorage
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.storage import REPLAYS, replay_path
from orchestrator.store.versions import lies_elsewhere, require_same_project

REPLAY_ID = re.compile(r"r([0-9]+)-t[0-9]+", re.IGNORECASE)


def default_folder(name: str) -> Path:
    return Path("runs", name)


def _names_campaign(path: Location) -> TypeGuard[Path]:
    if not isinstance(path, Path):
        return False
    if path.is_dir():
        return (path / "campaign.toml").is_file() and not holds_campaign(path)
    return path.is_file() or (not path.exists() and str(path) in plugins.names("tasks"))


def folder_for(loaded: ResolvedCampaign, parent: Location | None = None) -> Location:
    """The folder that is named after the campaign, unless another project has it."""
    path = parent / loaded.campaign.name if parent else default_folder(loaded.campaign.name)
    if folder := Folder.find(path):
        require_same_project(folder, loaded)
    return path


def locate(path: Location) -> Location:
    """A campaign file, the folder of a campaign.toml, or a task's name stands for its default folder."""
    if not _names_campaign(path):
        return path
    table, source = read_source(path)
    folder = default_folder(str(table["name"]))
    if (started := Folder.find(folder)) and lies_elsewhere(started.source, source):
        require_same_project(started, load_campaign(path))
    return folder


def open_or_start(path: Location, campaign: str | None = None, *, draft: bool = False) -> Folder:
    """For the commands that may come before the first `run`. A new folder needs a campaign to start from.

    With `draft`, a new one is kept in memory alone, so that input can be checked against it first.
    """
    if not (campaign and isinstance(path, Path) and path.is_dir()):
        campaign, path = campaign or (str(path) if _names_campaign(path) else None), locate(path)
    if not holds_campaign(path) and campaign is None:
        campaign = _campaign_for(path)
    if campaign is None:
        return Folder.open(path)
    storage = MemoryStorage(path) if draft else storage_at(path)
    return Folder.find(path) or configure(storage, load_campaign(campaign))[0]


def _campaign_for(path: Location) -> str | None:
    """The one campaign file here, or the task, whose default folder this is."""
    found = []
    for name in [*map(str, Path().glob("*.toml")), *plugins.names("tasks")]:
        with contextlib.suppress(InputError):
            if locate(Path(name)).resolve() == path.resolve():
                found.append(name)
    return found[0] if len(found) == 1 else None


def warn_if_file_changed(folder: Folder | Snapshot, say: Callable[[str], None]) -> None:
    source = folder.source
    with contextlib.suppress(InputError):
        recorded = folder.state.configuration.digest
        if source.file and not source.task and read_source(source.file)[1].digest != recorded:
            file = os.path.relpath(source.file)
            say(
                f"{file} has changed since the last run. To apply that: "
                + shlex.join(["weakspot", "run", file, "--out", str(folder.path)])
            )


def folder_of_runs(path: Location, run_ids: Sequence[str]) -> Location:
    """The replay's folder, where a campaign's is named with the ids of a replay."""
    numbers = {found[1] if (found := REPLAY_ID.fullmatch(run_id.strip())) else None for run_id in run_ids}
    if len(numbers) > 1 and storage_at(path).files.exists(REPLAYS):
        raise InputError(
            "These ids belong to different replays, or to a replay and the campaign. Give them apart."
        )
    number = next(iter(numbers), None)
    return replay_path(path, number) if number and holds_campaign(replay_path(path, number)) else path
