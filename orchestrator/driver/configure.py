"""Starting a folder from a campaign, or bringing it up to date with a changed one."""

import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from orchestrator.campaign import changes
from orchestrator.campaign.load import Loaded
from orchestrator.campaign.model import TARGET
from orchestrator.campaign.space import Space
from orchestrator.driver.folder import POOL_FILE, Folder
from orchestrator.errors import InputError
from orchestrator.files import LEDGER_FILE, replacing, require_no_link
from orchestrator.ledger.ledger import FORMAT, Events, Ledger
from orchestrator.ledger.recovery import DRIVER_ENDED, settle_cut_off
from orchestrator.ledger.state import Series


def holds_campaign(path: Path) -> bool:
    return (path / LEDGER_FILE).is_file()


def make_folder(path: Path) -> None:
    for name in (LEDGER_FILE, "proxies", "receipts", "files"):
        require_no_link(path / name)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} can't be made a folder: {error.strerror}. Choose another place.") from None
    for name in () if holds_campaign(path) else ("proxies", "receipts", POOL_FILE):
        if (path / name).exists():
            raise InputError(
                f"{path} holds {name}, a name that a campaign's folder uses, but no {LEDGER_FILE}. "
                "Restore that file if it was lost, or choose another folder."
            )


def configure(path: Path | None, loaded: Loaded) -> tuple[Folder, list[str]]:
    """The folder, and what its user should be told. Only a driver may change an existing one."""
    if path:
        make_folder(path)
    ledger, notices = Ledger(path), []
    with ledger.transaction() as events:
        state, old = ledger.state, Folder(ledger) if ledger.state.uid else None
        if old:
            require_same_meaning(old, loaded)
        else:
            events.add("created", format=FORMAT, uid=os.urandom(16).hex())
        configuration = _configuration(ledger, old, loaded)
        if configuration["changes"] or configuration != {**state.configuration, "changes": []}:
            if path and loaded.campaign.pool:
                _keep_pool(path, loaded)
            events.add("configured", **configuration)
        if old:
            notices = [f"Changed {change}" for change in configuration["changes"]]
            notices += changes.cautions(old.campaign, loaded.campaign, _with_results(ledger))
            notices += _other_home(old, loaded)
            notices += _review_pending(old, loaded, events)
    return Folder(ledger, loaded), notices


def _configuration(ledger: Ledger, old: Folder | None, loaded: Loaded) -> dict[str, Any]:
    """The fields of a `configured` event."""
    new, redrawn = loaded.campaign, bool(old and changes.redraws(old.campaign, loaded.campaign))
    configuration: dict[str, Any] = {
        "campaign": new.as_table(),
        "changes": changes.describe_changes(old.campaign, new) if old else [],
        "distribution": ledger.state.distribution + redrawn,
        "series": {name: asdict(_series(ledger, name, loaded, redrawn)) for name in new.proxy_systems},
        **_whereabouts(ledger.folder, loaded),
    }
    if not isinstance(loaded.domain, Space):
        configuration["layout"] = asdict(loaded.domain.layout)
        if old and not isinstance(old.domain, Space):
            configuration["changes"] += changes.describe_pool_changes(old.domain, loaded.domain)
    return configuration


def _with_results(ledger: Ledger) -> list[str]:
    proxies = [name for name in ledger.state.campaign.proxy_systems if ledger.proxy_totals(name).done]
    return proxies + [TARGET] * any(run.state == "done" for run in ledger.state.runs.values())


def _other_home(old: Folder, loaded: Loaded) -> Iterator[str]:
    """Two projects may each have a campaign.toml and a sim.py, and so the same default folder."""
    before, after = old.source, loaded.source
    elsewhere = before.file and not before.task and before.file.is_file() and before.home != after.home
    if elsewhere and old.state.runs and any(system.hosted for system in loaded.campaign.systems.values()):
        yield (
            f"{old.path} was last run from {before.file}. Its systems now come from {after.home}, and old and "
            "new results are used together. For another campaign, give another `name` or --out."
        )


def _review_pending(old: Folder, loaded: Loaded, events: Events) -> list[str]:
    """Bounds may be narrowed for safety, so no run that was proposed before must start outside them."""
    pending, notices = [run for run in old.state.open if run.state == "pending"], []
    if changes.redraws(old.campaign, loaded.campaign) and not old.state.replay:
        for run in old.state.open:
            if loaded.domain.admits(run.scenario, run.row):
                continue
            if run.state == "running" and not settle_cut_off(old.ledger, events, run, DRIVER_ENDED):
                continue
            if run.handed:
                notices.append(
                    f"{run.id} is on a run sheet, and no longer fits. Skip it, unless it has been run."
                )
            else:
                events.add("skipped", id=run.id)
                notices.append(f"{run.id} no longer fits, and is skipped. Another scenario takes its place.")
    version = loaded.campaign.target.version
    if version != old.campaign.target.version and (handed := [run.id for run in pending if run.handed]):
        notices.append(
            f"{', '.join(handed)}: on a run sheet for an earlier version, and results are recorded as of that one. "
            f"Tell them before the next `ask`, which hands out the rest for version {version!r}."
        )
    return notices


def _whereabouts(path: Path | None, loaded: Loaded) -> dict[str, Any]:
    source = loaded.source
    return {
        "home": str(source.home),
        "home_from_folder": os.path.relpath(source.home, path.resolve())
        if path and not source.task
        else None,
        "file": source.file.name if source.file else None,
        "task": source.task,
        "digest": source.digest if source.text else source.recorded_digest,
    }


def _series(ledger: Ledger, name: str, loaded: Loaded, redrawn: bool) -> Series:
    state = ledger.state
    if name not in state.series:
        return Series()
    series, was = state.series[name], state.campaign.proxy_systems.get(name)
    if loaded.campaign == state.campaign:
        return series
    numbers = ledger.proxy(name).numbers["p"]
    if redrawn or was is None or not loaded.campaign.systems[name].counts(was.version):
        highest = max(numbers, default=0)
        return Series(series.index + 1, after=highest, seen=highest)
    seen = series.seen
    while state.filled and seen + 1 in numbers:
        seen += 1
    return replace(series, seen=seen)


def require_same_meaning(folder: Folder, loaded: Loaded) -> None:
    refused = list(changes.refusals(folder.campaign, loaded.campaign))
    if not refused and not isinstance(new := loaded.domain, Space):
        assert not isinstance(folder.domain, Space)
        if reason := changes.pool_refusal(folder.domain, new, new.table.column_names):
            refused = [("pool", reason)]
    if refused:
        lines = [
            loaded.source.describe(key.split(".") if key else [], f"this can't change: {why}")
            for key, why in refused
        ]
        raise InputError(
            "\n".join([*lines, f"Undo the change to resume {folder.path}, or start anew with another --out."])
        )


def _keep_pool(path: Path, loaded: Loaded) -> None:
    import pyarrow.parquet as pq

    assert not isinstance(loaded.domain, Space)
    if not holds_campaign(path):
        (path / LEDGER_FILE).touch()  # so that a crash leaves a folder that can be started again
    with replacing(path / POOL_FILE) as partial:
        pq.write_table(loaded.domain.table, partial, write_page_checksum=True)
