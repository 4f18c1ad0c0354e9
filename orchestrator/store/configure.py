"""Starting a folder from a campaign, or bringing it up to date with a changed one."""

import contextlib
import io
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

from orchestrator.campaign import changes
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.model import TARGET
from orchestrator.campaign.outcome import Outcome
from orchestrator.errors import InputError, suggest
from orchestrator.files import LEDGER_FILE, POOL_FILE
from orchestrator.formatting import counted
from orchestrator.scenarios.domain import encode_stored
from orchestrator.scenarios.matching import allows_other_rows, conflict, pool_changes
from orchestrator.store import events, trust
from orchestrator.store.code_names import write_key
from orchestrator.store.events import FORMAT, Configured, EarlierCopied, Numbering, ProxyPeriod
from orchestrator.store.folder import Folder, read_folder
from orchestrator.store.ledger import Ledger, Transaction, campaigns_in, holds_campaign
from orchestrator.store.location import Location, location, relative
from orchestrator.store.other_build import finished_runs, translated, why_incomparable
from orchestrator.store.recovery import DRIVER_ENDED, recover_stray_receipts, settle_cut_off
from orchestrator.store.rescoring import rescore
from orchestrator.store.state import State
from orchestrator.store.storage import Heartbeat, Storage
from orchestrator.store.versions import require_same_builds

KEY = "search.earlier"


def earlier_copies(storage: Storage, loaded: ResolvedCampaign) -> list[EarlierCopied]:
    """The results of those folders in `search.earlier` that are new or have changed. Nothing is recorded.

    A folder that is gone since it was copied is not missed.
    """
    if not loaded.campaign.search.earlier:
        return []
    state, due = Ledger(storage).state if storage.journal(LEDGER_FILE).exists() else State(), []
    for name in dict.fromkeys(loaded.campaign.search.earlier):
        given = location(name)
        places = [loaded.source.working_folder / given, given] if isinstance(given, Path) else [given]
        folder = next((place for place in places if holds_campaign(place)), None)
        is_own = bool(folder and storage.durable and folder.resolve() == storage.path.resolve())
        if folder and not is_own:
            if (copy := _copy(name, folder, loaded)) != state.earlier.get(name):
                due.append(copy)
        elif name not in state.earlier:
            raise loaded.source.error(KEY, _why_unusable(name, is_own))
    return due


def _why_unusable(name: str, is_own: bool) -> str:
    if is_own:
        return (
            f"{name} is this campaign's own folder. Give the new build another with --out; "
            "or leave it out, since a campaign learns from its own earlier versions unasked"
        )
    nearby = list(map(str, campaigns_in(Path("runs"))))
    hint = suggest(name, nearby) if nearby else "Name the folder of an earlier `weakspot run`"
    return f"{name} holds no campaign, neither from the campaign file's folder nor from here. {hint}"


def _copy(name: str, folder: Location, loaded: ResolvedCampaign) -> EarlierCopied:
    other, requirements = read_folder(folder), loaded.campaign.all_requirements
    if why := why_incomparable(other, loaded):
        raise loaded.source.error(KEY, f"{name} doesn't fit this campaign: {why}. Leave it out")
    runs = translated(other, finished_runs(other.state.runs.values(), other.state), loaded, requirements)
    if not any(len(requirements.unjudged(run.outcome)) < len(requirements) for run in runs):
        wanted = " or ".join(requirements.keys_by_metric)
        raise loaded.source.error(
            KEY, f"{name} has no target result with a value for {wanted}. Run that campaign, or leave it out"
        )
    results = [
        events.EarlierResult(
            id=run.id,
            scenario=run.scenario,
            row=run.row,
            seed=run.seed,
            outcome=Outcome(metrics=run.outcome.metrics, kind=run.outcome.kind, error=run.outcome.error),
        )
        for run in runs
    ]
    posteriors = {
        proxy: fits[-1].draws for proxy, fits in other.state.posteriors.items() if fits[-1].scenarios
    }
    return EarlierCopied(
        folder=name, version=other.campaign.target.version, results=results, posteriors=posteriors
    )


@contextlib.contextmanager
def leased(storage: Storage) -> Iterator[Heartbeat]:
    """The right to drive a campaign, which may be a new one."""
    storage.prepare()
    with storage.lease.driving() as heartbeat:
        yield heartbeat


def configure(storage: Storage, loaded: ResolvedCampaign) -> tuple[Folder, list[str]]:
    """The folder, and what its user should be told. Only a driver may change an existing one."""
    copies = earlier_copies(storage, loaded)
    storage.prepare()
    folder, notices = Folder(storage), []
    state = folder.state
    if state.uid and (ids := list(dict.fromkeys(run.id for run in recover_stray_receipts(folder)))):
        notices.append(
            f"The ledger lacked {counted(len(ids), 'run')}, as after a restore from a backup. "
            f"Recovered from the receipts, and not run again: {', '.join(ids)}."
        )
    with folder.transaction() as transaction:
        old = folder.loaded if state.uid else None
        if old:
            require_same_meaning(folder, loaded)
            if (confirming := keeping_confirm(state, loaded)) is not loaded:
                loaded = confirming
                notices.append("Runs still wait for approval. To turn that off: --set target.confirm=false")
        else:
            transaction.add(events.Created(format=FORMAT, uid=os.urandom(16).hex()))
        event = _configured(folder, old, loaded)
        if not old or event.as_json() != state.configuration.model_copy(update={"changes": []}).as_json():
            if storage.durable and (rows := loaded.domain.rows):
                storage.files.write(POOL_FILE, io.BytesIO(rows.as_parquet()))
            transaction.add(event)
        transaction.add(*copies)
        notices += map(_copy_notice, copies)
        if old:
            with_results = [name for name in old.campaign.proxy_systems if folder.proxy_totals(name).done]
            with_results += [TARGET] if any(run.state == "done" for run in state.runs.values()) else []
            notices += [f"Changed {change}" for change in event.changes]
            notices += changes.cautions(old.campaign, loaded.campaign, with_results)
            notices += _review_pending(folder, loaded, transaction)
    folder.note_loaded(loaded)
    if loaded.campaign.compare:
        write_key(storage.files, state)
    trust.note_set_up(folder.snapshot(), loaded.source)
    rescore(folder)
    return folder, notices + (_unjudged(state, old) if old else [])


def _copy_notice(copy: EarlierCopied) -> str:
    version = f" (version {copy.version!r})" if copy.version else ""
    results = sum(not result.outcome.error for result in copy.results)
    return (
        f"Copied {counted(results, 'result')} from {copy.folder}{version}. "
        "They guide the search, and are not counted as this build's."
    )


def keeping_confirm(state: State, loaded: ResolvedCampaign) -> ResolvedCampaign:
    """`confirm` guards a rig, so it doesn't lapse with the --set that gave it. Someone must turn it off.

    A `confirm = false` that stood in the file all along is what that --set overrode, and turns off nothing.
    """
    campaign, source, target = loaded.campaign, loaded.source, loaded.campaign.target
    is_news = not source.text or source.digest != state.configuration.digest
    is_news |= bool({"target", "target.confirm"} & {*source.overridden})
    turned_off = "confirm" in target.model_fields_set and is_news
    if not state.confirms or target.confirm or target.manual or turned_off:
        return loaded
    target = target.model_copy(update={"confirm": True})
    return replace(loaded, campaign=campaign.model_copy(update={"target": target}))


def _unjudged(state: State, old: ResolvedCampaign) -> list[str]:
    """For each requirement that needs a new value, how many of the results so far lack it."""
    notices, results = [], state.counted
    old_keys = {requirement.key for requirement in old.campaign.all_requirements.values()}
    for name, requirement in state.requirements.items():
        lacking = [run for run in results if requirement.value(run.outcome) is None]
        if lacking and requirement.key not in old_keys:
            why = state.requirements.unjudged(lacking[0].outcome)[name].rstrip(".")
            notices.append(
                f"{name} can't be judged on {len(lacking)} of the {counted(len(results), 'result')} so far, "
                f"which still count for any other requirement. {lacking[0].id}: {why}."
            )
    return notices


def _redraws(old: ResolvedCampaign, loaded: ResolvedCampaign) -> bool:
    return changes.redraws(old.campaign, loaded.campaign) or allows_other_rows(old.domain, loaded.domain)


def _configured(ledger: Ledger, old: ResolvedCampaign | None, loaded: ResolvedCampaign) -> Configured:
    new, domain, source = loaded.campaign, loaded.domain, loaded.source
    redrawn = bool(old and _redraws(old, loaded))
    # Format 1's draws took all the scenarios of a small discrete space to be equally likely, even with `log`.
    redrawn |= ledger.state.settings_format == 1 and domain.even_weights is not None
    changed = []
    if old:
        changed = changes.describe_changes(old.campaign, new)
        changed += pool_changes(
            old.domain, domain, same_constraints=old.campaign.constraints == new.constraints
        )
    may_move = ledger.storage.durable and not source.task
    return Configured(
        campaign=new,
        changes=changed,
        distribution=ledger.state.distribution + redrawn,
        periods={name: _period(ledger, name, loaded, redrawn) for name in new.proxy_systems},
        layout=events.PoolLayout(**asdict(domain.rows.layout)) if domain.rows else None,
        home=str(source.home),
        home_from_folder=relative(source.home, ledger.path.resolve()) if may_move else None,
        file=source.file.name if source.file else None,
        task=source.task,
        digest=source.digest if source.text else source.recorded_digest,
    )


def _review_pending(old: Folder, loaded: ResolvedCampaign, transaction: Transaction) -> list[str]:
    """Bounds may be narrowed for safety, so no run that was proposed before must start outside them."""
    pending, notices = [run for run in old.state.open if run.state == "pending"], []
    domain = loaded.domain
    if _redraws(old.loaded, loaded) and not old.state.replay:
        for run in old.state.open:
            # A retry may be of values that a person set, which need not lie on the steps.
            if domain.meets_constraints(run.stored, and_bounds=True) and (
                run.retry_of or domain.contains(encode_stored(domain, [run.stored]), tolerance=1e-6)[0]
            ):
                continue
            if run.state == "running" and not settle_cut_off(
                old.storage.files, old.state, transaction, run, DRIVER_ENDED
            ):
                continue
            if run.handed:
                notices.append(
                    f"{run.id} is on a run sheet, and no longer fits. Skip it, unless it has been run."
                )
            else:
                transaction.add(events.Skipped(id=run.id))
                notices.append(f"{run.id} no longer fits, and is skipped. Another scenario takes its place.")
    version = loaded.campaign.target.version
    if version != old.campaign.target.version and (handed := [run.id for run in pending if run.handed]):
        notices.append(
            f"{', '.join(handed)}: on a run sheet for an earlier version, and results are recorded as of that one. "
            f"Tell them before the next `ask`, which hands out the rest for version {version!r}."
        )
    return notices


def _period(ledger: Ledger, name: str, loaded: ResolvedCampaign, redrawn: bool) -> ProxyPeriod:
    state = ledger.state
    if name not in state.periods:
        return ProxyPeriod()
    period, was = state.periods[name], state.campaign.proxy_systems.get(name)
    if loaded.campaign == state.campaign:
        return period
    numbers = ledger.proxy(name).numbers[Numbering.FILL]
    now = loaded.campaign.systems[name]
    # A proxy that is read from the pool is read again once it has further columns.
    widened = was and loaded.campaign.result_columns(now).keys() - state.campaign.result_columns(was).keys()
    if redrawn or was is None or widened or not now.counts(was.version) or was.calibrate != now.calibrate:
        highest = numbers.highest
        return ProxyPeriod(index=period.index + 1, after=highest, seen=highest)
    seen = numbers.unbroken_after(period.seen) if state.filled else period.seen
    return period.model_copy(update={"seen": seen})


def require_same_meaning(folder: Folder, loaded: ResolvedCampaign) -> None:
    refused = list(changes.refusals(folder.campaign, loaded.campaign, folder.state.recorded_metrics))
    if not refused and (reason := conflict(folder.domain, loaded.domain)):
        refused = [(loaded.campaign.domain_key, reason)]
    if refused:
        lines = [
            loaded.source.describe(key.split(".") if key else [], f"this can't change: {why}")
            for key, why in refused
        ]
        raise InputError(
            "\n".join([*lines, f"Undo the change to resume {folder.path}, or start anew with another --out."])
        )
    require_same_builds(folder, loaded)
