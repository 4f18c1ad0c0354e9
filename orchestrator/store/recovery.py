"""Bringing the ledger up to date with what happened while it was not written.

A driver may have died while runs were under way. A worker may have finished after it was given up. The ledger
itself may have been restored from a backup, and lack runs that were made since. The receipts tell.
"""

from orchestrator.campaign.outcome import Outcome
from orchestrator.store import events
from orchestrator.store.events import Purpose
from orchestrator.store.ledger import Ledger, Transaction
from orchestrator.store.receipts import RECEIPT_NAME, Attempt, Receipt, receipt_names
from orchestrator.store.run import UNFINISHED, Run
from orchestrator.store.state import MADE_BEFORE, State
from orchestrator.store.storage import Files

DRIVER_ENDED = "the driver ended while it ran"
NOT_IN_LEDGER = "its receipt shows that it started, which the ledger lacked"


def _outcome_in_receipt(files: Files, state: State, run: Run) -> Outcome | None:
    """A receipt of format 1 names no run. It counts, as the ledger gave its name to this very attempt."""
    if not run.receipt:
        return None
    receipt = Receipt(files, run.receipt, state)
    return receipt.outcome if receipt.attempt is None or receipt.names(run) else None


def _never_started(files: Files, state: State, run: Run, dry_run: bool) -> bool:
    if not run.receipt:
        return False
    receipt = Receipt(files, run.receipt, state)
    return receipt.called_off or (not receipt.exists() if dry_run else receipt.call_off())


def settle_cut_off(
    files: Files, state: State, transaction: Transaction, run: Run, cause: str, dry_run: bool = False
) -> bool:
    """Decides on a run whose worker never answered. Returns True if it is pending again."""
    if outcome := _outcome_in_receipt(files, state, run):
        transaction.record_outcome(run.id, outcome)
    elif state.campaign.target.repeatable or _never_started(files, state, run, dry_run):
        transaction.add(events.Released(id=run.id))
        return True
    else:
        transaction.add(events.Lost(id=run.id, cause=cause))
    return False


class _Recovery:
    """Works out the missing events on a copy of the state, as each may depend on those before it."""

    def __init__(self, files: Files, state: State, transaction: Transaction) -> None:
        self._files, self._transaction = files, transaction
        self.state = state.copy()
        self._applied = len(transaction.events)

    def _apply(self) -> None:
        if new := self._transaction.events[self._applied :]:
            self.state.apply(new, self.state.updated_at, "")
            self._applied += len(new)

    def settle_orphans(self, *, dry_run: bool) -> None:
        for run in self.state.running:
            settle_cut_off(self._files, self.state, self._transaction, run, DRIVER_ENDED, dry_run=dry_run)
        self._apply()

    def collect_late_results(self) -> None:
        for run in self.state.unknown:
            if outcome := _outcome_in_receipt(self._files, self.state, run):
                self._transaction.record_outcome(run.id, outcome)
        self._apply()

    def adopt_stray_receipts(self) -> None:
        """Adds the attempts that the ledger lacks, so that their results are neither lost nor made again."""
        names = receipt_names(self._files) - self.state.receipts.keys() - {*self.state.set_aside}
        unnamed = []
        for name in sorted(names, key=lambda name: [(len(part), part) for part in name.split(".")]):
            receipt = Receipt(self._files, name, self.state)
            if receipt.called_off:
                continue
            attempt = receipt.attempt
            if attempt and attempt.campaign == self.state.uid and self._fits(attempt.proposal):
                self._adopt(receipt, attempt)
            else:
                unnamed.append(name)
            self._apply()
        ids = self._hold_back([*self.state.set_aside, *unnamed])
        if unnamed or ids:
            self._transaction.add(events.ReceiptsSetAside(receipts=unnamed, ids=ids))
        self._apply()

    def _fits(self, proposal: events.Proposed) -> bool:
        return self.state.campaign.scenario_problem(proposal.scenario, proposal.row) is None

    def _adopt(self, receipt: Receipt, attempt: Attempt) -> None:
        proposal, state, add = attempt.proposal, self.state, self._transaction.add
        run_id = proposal.id
        run = state.runs.get(run_id)
        if not (run and run.state in UNFINISHED and receipt.names(run)):
            run_id = state.next_id() if run else run_id
            # The random sequence is used again from where the ledger left it, and marks its own draws.
            changes: dict[str, object] = {"id": run_id, "drawn": None}
            if proposal.purpose == Purpose.RETRY and proposal.parent not in state.runs:
                changes |= {"purpose": Purpose.SEARCH, "parent": None}
            add(proposal.model_copy(update=changes))
        add(events.Started(id=run_id, version=proposal.version, receipt=receipt.name, files=attempt.files))
        if receipt.outcome:
            self._transaction.record_outcome(run_id, receipt.outcome)
        elif state.campaign.target.repeatable:
            add(events.Released(id=run_id))
        else:
            add(events.Lost(id=run_id, cause=NOT_IN_LEDGER))

    def _hold_back(self, names: list[str]) -> list[str]:
        """A receipt that names no scenario may be for the run with its id, which must not start.

        Returns the ids that were not known for this before.
        """
        ids: dict[str, None] = {}
        for name in filter(RECEIPT_NAME.fullmatch, names):
            run_id, receipt = name.partition(".")[0], Receipt(self._files, name, self.state)
            if run_id not in self.state.made_before and receipt.attempt is None:
                ids[run_id] = None
        for run_id in ids:
            if (run := self.state.runs.get(run_id)) and run.state == "pending":
                self._transaction.add(events.Lost(id=run_id, cause=MADE_BEFORE))
        return list(ids)


def recover(ledger: Ledger, *, driving: bool = False) -> None:
    """Records all that the receipts show. `driving` says that the caller is the folder's one driver."""
    ledger.refresh()
    ledger.storage.flush_outbox(ledger.state.uid)
    deserted = not driving and ledger.state.running and ledger.storage.lease.driver(patient=True) is None
    with ledger.transaction() as transaction:
        recovery = _Recovery(ledger.storage.files, ledger.state, transaction)
        if driving or (deserted and ledger.driver() is None):
            recovery.settle_orphans(dry_run=False)
        recovery.collect_late_results()
        recovery.adopt_stray_receipts()


def recover_stray_receipts(ledger: Ledger) -> list[Run]:
    """Returns the runs that were added or changed."""
    with ledger.transaction() as transaction:
        _Recovery(ledger.storage.files, ledger.state, transaction).adopt_stray_receipts()
    return [ledger.state.runs[event.id] for event in transaction.events if isinstance(event, events.Started)]


def collect_late_results(ledger: Ledger) -> None:
    with ledger.reading() as state:
        unknown = list(state.unknown)
    if any(_outcome_in_receipt(ledger.storage.files, state, run) for run in unknown):
        with ledger.transaction() as transaction:
            _Recovery(ledger.storage.files, ledger.state, transaction).collect_late_results()


def as_recovered(ledger: Ledger) -> State:
    """For a view: a copy of the state as `recover` would leave it. Neither the ledger nor the folder changes."""
    driverless = ledger.driver() is None
    ledger.refresh()
    with ledger.reading() as state:
        recovery = _Recovery(ledger.storage.files, state, Transaction(state))
    if driverless:
        recovery.settle_orphans(dry_run=True)
        recovery.collect_late_results()
        recovery.adopt_stray_receipts()
    return recovery.state
