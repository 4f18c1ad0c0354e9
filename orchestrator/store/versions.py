"""Keeping the results of two builds, or of two projects, from being counted together unasked."""

import json
import os
import shlex
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from orchestrator.campaign.build import OBJECT, Build, BuildReader, build_of, signature
from orchestrator.campaign.load import ResolvedCampaign, Source
from orchestrator.campaign.model import TARGET, System
from orchestrator.errors import InputError
from orchestrator.scenarios.matching import conflict
from orchestrator.store.events import BuildSeen, Numbering
from orchestrator.store.folder import Folder
from orchestrator.store.recovery import as_recovered


def _known_build(folder: Folder, name: str, version: str) -> Build | None:
    """Where none is on record, as in an older format, the last settings tell what they can."""
    if (name, version) in folder.state.builds:
        return folder.state.builds[name, version]
    system = folder.campaign.systems.get(name)
    return build_of(system, folder.source) if system and system.version == version else None


def _has_results(folder: Folder, name: str, version: str) -> bool:
    """Of that build's own. Which build gave an imported one, only its `version` says."""
    if name == TARGET:
        runs = as_recovered(folder).runs.values()
        return any(run.state == "done" and run.version == version and not run.imported for run in runs)
    return any(
        (made.done & (made.version == version) & (made.numbering != Numbering.IMPORTED)).any()
        for made in (folder.proxy_runs(name), folder.proxy_reruns(name))
    )


def _pools_any_build(system: System) -> bool:
    return system.version in system.compatible


def _cure(key: str, system: System) -> str:
    counted = json.dumps([*system.compatible, system.version], ensure_ascii=False)
    return (
        f"If this is a new build, give it a new {key}.version. "
        f"If the old results still hold, also set {key}.compatible = {counted}"
    )


def build_changes(folder: Folder, loaded: ResolvedCampaign, name: str, given: Any = None) -> list[str]:
    """How a system differs from the build that gave the folder's results of the same version."""
    system = loaded.campaign.systems[name]
    known = _known_build(folder, name, system.version)
    changes = known.differences(build_of(system, loaded.source, given)) if known else []
    is_other_text = loaded.source.digest != folder.state.configuration.digest
    if name == TARGET and not changes and is_other_text and _is_other_project(folder, loaded):
        changes = [f"they came from {folder.source.file}"]
    return changes if changes and _has_results(folder, name, system.version) else []


def require_same_builds(folder: Folder, loaded: ResolvedCampaign, callables: Mapping[str, Any] = {}) -> None:
    """`callables` are those given from Python. One that stands in for another system is not looked at."""
    problems = []
    for name, system in loaded.campaign.systems.items():
        if _pools_any_build(system) or _stands_in(system, callables.get(name)):
            continue
        if changes := build_changes(folder, loaded, name, callables.get(name)):
            key = loaded.campaign.key_of(name)
            version = f"version {system.version!r}" if system.version else "no `version`"
            problem = (
                f"this is not the build that gave the results in {folder.path}: {', '.join(changes)}. "
                f"But it still has {version}. {_cure(key, system)}."
            )
            problems.append(loaded.source.describe(key.split("."), problem))
    if problems:
        raise InputError("\n".join([*problems, "For another campaign, give another `name` or --out."]))


def _stands_in(system: System, given: Any) -> bool:
    return given is not None and system.python != OBJECT + getattr(given, "__name__", "")


def record_builds(folder: Folder, callables: Mapping[str, Any] = {}) -> None:
    """For a driver that is about to start, once `require_same_builds` has let it."""
    events = []
    for name, system in folder.campaign.hosted_systems.items():
        if _stands_in(system, callables.get(name)):
            continue
        build = build_of(system, folder.source, callables.get(name))
        known = folder.state.builds.get((name, system.version))
        if build == known:
            continue
        if not known or known.differences(build) or not _has_results(folder, name, system.version):
            events.append(BuildSeen(system=name, version=system.version, build=build))
    folder.record(*events)


class BuildWatch:
    """Notices an edit while a driver runs: a command's next run, or a worker that starts anew, would use it."""

    def __init__(self, folder: Folder, names: Collection[str]) -> None:
        self._folder = folder
        self._signatures: dict[str, dict[Path, tuple[int, ...]] | None] = dict.fromkeys(names)

    def problem(self) -> str:
        """Empty while all builds are as recorded. It reads a file only if the disk says that it was touched."""
        for name, seen in self._signatures.items():
            system = self._folder.campaign.systems[name]
            known = self._folder.state.builds.get((name, system.version))
            untouched = seen is not None and all(signature(path) == was for path, was in seen.items())
            if untouched or not known or _pools_any_build(system):
                continue
            reader, key = BuildReader(system, self._folder.source), self._folder.campaign.key_of(name)
            if changes := known.differences(reader.build):
                return (
                    f"The {key} was edited while the campaign ran: {', '.join(changes)}. {_cure(key, system)}. "
                    "Otherwise undo the edit; a system should write only to $WEAKSPOT_RUN_DIR. "
                    "Then give the same command again."
                )
            self._signatures[name] = {path: signature(path) for path in reader.paths}
        return ""


def lies_elsewhere(before: Source, after: Source) -> bool:
    """Whether the folder's campaign file is still there, and in another place than this one."""
    return bool(
        before.file and after.file and not before.task and before.home != after.home and before.file.is_file()
    )


def _is_other_project(folder: Folder, loaded: ResolvedCampaign) -> bool:
    """A copy of a project is known by its systems' files, or by its pool."""
    if not lies_elsewhere(folder.source, loaded.source):
        return False
    is_copy = bool(loaded.campaign.pool) and not conflict(folder.domain, loaded.domain)
    for name, system in loaded.campaign.hosted_systems.items():
        if name in folder.campaign.systems:
            known = _known_build(folder, name, folder.campaign.systems[name].version)
            build = build_of(system, loaded.source)
            if known and known.differences(build):
                return True
            is_copy |= build.has_files
    return not is_copy


def require_same_project(folder: Folder, loaded: ResolvedCampaign) -> None:
    """For a folder that the user has not named: two projects' campaign.toml have the same default one."""
    if _is_other_project(folder, loaded):
        assert folder.source.file
        raise loaded.source.error(
            "name",
            f"{folder.path} holds the campaign of {os.path.relpath(folder.source.file)}. Give this one a `name` "
            f"of its own, or another --out. If both are one campaign, add --out {shlex.quote(str(folder.path))}",
        )
