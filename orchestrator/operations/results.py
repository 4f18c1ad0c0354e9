"""Recording what a person gives: results, notes and files."""

import hashlib
import math
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from io import BufferedReader
from pathlib import PurePosixPath
from typing import BinaryIO, cast

from orchestrator.campaign.requirements import Requirements
from orchestrator.errors import InputError
from orchestrator.formatting import quoted
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.steering import conclude, find_run, located
from orchestrator.scenarios.domain import Stored
from orchestrator.store.events import Attached, Rescored, Skipped
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Transaction
from orchestrator.store.recovery import recover
from orchestrator.store.run import Run, RunState
from orchestrator.store.storage import attachments_of
from orchestrator.tables.writing import finite_or_none


@dataclass(frozen=True)
class ResultEntry:
    """What a person says of a run."""

    id: str
    given: EnteredOutcome | None  # None for a run that was skipped
    as_run: Stored | None = None  # where that is not what the ledger holds
    where: str = ""  # in the user's file

    @property
    def state(self) -> RunState:
        return "skipped" if self.given is None else "error" if self.given.outcome.error else "done"

    @property
    def metrics(self) -> Mapping[str, float]:
        return self.given.metrics if self.given else {}

    @property
    def kind(self) -> str:
        return self.given.outcome.kind if self.given else ""


def tell(folder: Folder, results: Sequence[ResultEntry]) -> list[Run]:
    """Records all or none, and returns the runs that it changed. Telling the same again changes nothing."""
    recover(folder)
    changed: dict[str, ResultEntry] = {}
    with folder.transaction() as transaction:
        for told in results:
            run = find_run(folder.state, told.id, told.where)
            if first := changed.get(run.id):
                if (first.state, first.metrics, first.as_run) != (told.state, told.metrics, told.as_run):
                    raise InputError(
                        f"{told.where}: {run.id} stands twice, with different entries. Keep one."
                    )
            elif run.state in ("pending", "unknown"):
                changed[run.id] = told
                _record(folder, transaction, run, told)
            elif problem := _conflict(folder, run, told):
                raise InputError(located(told.where, f"{problem} Nothing was recorded."))
            elif completion := _completion(folder, transaction, run, told):
                changed[run.id] = told
                transaction.add(completion)
    conclude(folder)
    return [folder.state.runs[run_id] for run_id in changed]


def _record(folder: Folder, transaction: Transaction, run: Run, told: ResultEntry) -> None:
    if told.given is None:
        transaction.add(Skipped(id=run.id))
        return
    as_run = {name: finite_or_none(value) for name, value in told.as_run[0].items()} if told.as_run else None
    transaction.record_outcome(run.id, told.given.kept_in(folder, transaction, run.id), as_run)


def ever_had(run: Run, metrics: Mapping[str, float], tolerance: float = 1e-14) -> bool:
    """Whether the run has each of these values, or had it before an amendment. A spreadsheet keeps 15 digits."""
    outcomes = [outcome for state, outcome in run.history if state == "done"]
    return bool(outcomes) and all(
        any(math.isclose(value, old.metrics.get(key, math.nan), rel_tol=tolerance) for old in outcomes)
        for key, value in metrics.items()
    )


def flags_for(requirements: Requirements, metrics: Mapping[str, float], kind: str = "") -> str:
    """The flags of `tell` or `amend` that give these values."""
    values = {name: metrics[key] for name, key in requirements.keys_by_metric.items() if key in metrics}
    if len(requirements.keys_by_metric) == 1:
        flags = [f"--score={value!r}" for value in values.values()]
    else:
        flags = [f"--metric={name}={value!r}" for name, value in values.items()]
    return shlex.join([*flags, f"--kind={kind}"] if kind else flags)


def _confirmed(requirements: Requirements, run: Run, given: EnteredOutcome) -> set[str]:
    """The keys of formulas whose value was typed once and comes from a log the other time, where the two agree."""
    if run.state != "done" or bool(given.trace_file) == bool(run.outcome.trace):
        return set()
    typed, logged = (run.outcome, given.outcome) if given.trace_file else (given.outcome, run.outcome)
    keys = set()
    for key, name in requirements.formula_names.items():
        if key in typed.metrics and key in logged.metrics:
            value = typed.metrics[key]  # TRUE and FALSE are kept as 1 and -1
            if requirements.agree(name, value > 0 if abs(value) == 1 else value, logged.metrics[key]):
                keys.add(key)
    return keys


def _completion(folder: Folder, transaction: Transaction, run: Run, told: ResultEntry) -> Rescored | None:
    """A sheet may be filled in a column at a time, so a result gains the values, kind or trace that it lacks.

    What an amendment has taken away doesn't come back with the old sheet.
    """
    if run.state != "done" or told.given is None or told.state != "done":
        return None
    old, requirements = run.outcome, folder.state.requirements
    new = {key: value for key, value in told.metrics.items() if key not in old.metrics}
    gained = {key: value for key, value in new.items() if not ever_had(run, {key: value})}
    new_kind = told.kind and not any(outcome.kind for _, outcome in run.history)
    new_trace = told.given.trace_file and not any(outcome.trace for _, outcome in run.history)
    if not (new_kind or new_trace or gained.keys() & requirements.keys_by_metric.values()):
        return None
    metrics = gained | old.metrics
    if new_trace:
        metrics |= {key: told.metrics[key] for key in _confirmed(requirements, run, told.given)}
    logged = told.given.kept_in(folder, transaction, run.id) if new_trace else old
    changes = {
        "metrics": metrics,
        "kind": told.kind if new_kind else old.kind,
        "trace": logged.trace,
        "units": logged.units,
        "unjudged": {key: why for key, why in old.unjudged.items() if key not in metrics},
    }
    return Rescored(id=run.id, outcome=old.model_copy(update=changes))


def _conflict(folder: Folder, run: Run, told: ResultEntry) -> str | None:
    if run.state == "running":
        return f"{run.id} is being run by the driver now. Wait for its result."
    amend, requirements = f"weakspot amend {quoted(folder.path)} --id {run.id}", folder.state.requirements
    metrics = run.outcome.metrics
    recorded = {key: metrics[key] for key in requirements.keys_by_metric.values() if key in metrics}
    if told.given and told.state == "done":
        compared = recorded.keys() - _confirmed(requirements, run, told.given)
        known = ever_had(run, {key: value for key, value in told.metrics.items() if key in compared})
    else:
        known = any(state == told.state for state, _ in run.history)
    if not known:
        values = requirements.named(recorded)
        shown = ", ".join(
            f"{value:.15g}" if len(requirements) == 1 else f"{name}={value:.15g}"
            for name, value in values.items()
        )
        has = f"already has the result {shown}" if run.state == "done" else f"is recorded as {run.state}"
        change = flags_for(requirements, told.metrics) or "--void"
        return f"{run.id} {has}. To correct it: {amend} {change} --reason TEXT."
    kinds = {outcome.kind for _, outcome in run.history}
    if told.kind and any(kinds) and told.kind not in kinds:
        change = flags_for(requirements, {}, told.kind)
        return f"{run.id} is of the kind {run.outcome.kind!r}. To correct it: {amend} {change} --reason TEXT."
    if told.as_run and run.state == "done" and told.as_run not in (run.planned, *run.scenarios):
        return f"{run.id} is recorded with other values. To correct them: {amend} --as-run NAME=VALUE --reason TEXT."
    return None


# Keeping a person's notes and files with a run.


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
