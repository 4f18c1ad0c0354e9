"""What each button does: it checks that the page showed the run as it is, and calls a command's operation.

Any of them may arrive twice, or late. The second time it changes nothing.
"""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from actors.judging import tidy_kind
from orchestrator.errors import InputError
from orchestrator.kinds import KIND
from orchestrator.operations import amending, asking, entries, results, steering
from orchestrator.operations import results as attaching
from orchestrator.operations.amending import Correction
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.results import Upload
from orchestrator.operations.sheets.layout import run_mark
from orchestrator.operations.steering import find_run
from orchestrator.scenarios.domain import Scenario
from orchestrator.store.ledger import acting_as
from orchestrator.store.recovery import recover
from orchestrator.store.run import Run
from orchestrator.tables.cells import as_text
from orchestrator.views.live import form as plausibility
from orchestrator.views.live import run_text
from orchestrator.views.live.form import FieldError, Form
from orchestrator.views.live.site import ServedCampaign

# Each is a method of `Entry`.
ACTIONS = ("next", "take", "result", "error", "skip", "approve", "attach", "log", "amend", "void", "retry")
AWAITING_RESULT = ("pending", "unknown")
ON_RESULT, ON_ERROR = ("metric.", KIND), ("error", "invalid")  # the fields that each of these buttons reads


class Doubted(Exception):
    """The operator is asked first. `digest` comes back with their yes, which so holds for these doubts alone."""

    def __init__(self, doubts: list[str]) -> None:
        self.doubts, self.digest = doubts, hashlib.sha256("\n".join(doubts).encode()).hexdigest()


class Overtaken(InputError):
    """Something else happened to the run since the page was loaded."""


def _log_added(name: str) -> str:
    return f"the log {name} was added"


class Entry:
    """One submitted form. Each action returns the address to show next, from the campaign's own."""

    def __init__(self, served: ServedCampaign, form: Form, device: str, *, run_scorer: bool) -> None:
        self._device = device
        self._served, self._form, self._run_scorer = served, form, run_scorer
        self.operator, self._note = form.operator, form.text("note")
        self._folder = served.folder.current()
        recover(self._folder)  # the page showed the runs as this leaves them
        self._snapshot = self._folder.snapshot()

    def carry_out(self) -> str:
        if (action := self._form.text("do")) not in ACTIONS:
            raise InputError("The page asked for something unknown. Reload it.")
        with acting_as(self.operator):
            return getattr(self, f"_{action}")()

    def _shown_run(self) -> Run:
        """As it is now. The mark ties the form to this folder, this run and its scenario."""
        run = find_run(self._folder.state, self._form.text("id"))
        if self._form.text("mark") != run_mark(self._snapshot, run):
            raise InputError(f"This page shows another {run.id} than the campaign has now. Reload it.")
        return run

    @contextmanager
    def _locked(self) -> Iterator[Run]:
        """No other process records anything between a check and the operation that follows it."""
        with self._folder.transaction():
            yield self._shown_run()

    def _overtaken(self, run: Run) -> Overtaken:
        steps = self._served.folder.history.of(run.id)
        return Overtaken(run_text.standing(self._folder.state, run, steps))

    def _has_same_holder(self, run: Run) -> bool:
        return (run.handed_to, run.device) == (self._form.text("holder"), self._form.text("holder_device"))

    def _ask_about(self, doubts: list[str]) -> None:
        if doubts and self._form.text("confirmed") != (doubted := Doubted(doubts)).digest:
            raise doubted

    # At the rig

    def _next(self, after: Run | None = None) -> str:
        query = [f"after={after.id}"] if after else []
        if not self._folder.campaign.target.kind.automatic:
            if run := asking.take(self._folder, self.operator, device=self._device):
                query.append(f"run={run.id}")
            elif asking.can_propose(self._folder.snapshot().state):
                self._served.choose_for(self.operator, self._device)
        return f"rig?{'&'.join(query)}".rstrip("?")

    def _take(self) -> str:
        with self._locked() as run:
            unchanged = self._has_same_holder(run) or run.is_with(self.operator, self._device)
            if not (unchanged and asking.take(self._folder, self.operator, run.id, self._device)):
                raise self._overtaken(run)
        return f"rig?run={run.id}"

    def _approve(self) -> str:
        with self._locked() as run:
            if not run.approved:
                # After an attempt that was cut off, the run needs a new approval, and not the old one again.
                if not self._folder.state.held(run) or self._form.text("attempts") != str(run.attempts):
                    raise self._overtaken(run)
                steering.approve(self._folder, [run.id])
        return f"rig?after={run.id}"

    def _skip(self) -> str:
        run = self._shown_run()
        unused = self._typed("Typed before Skip", (*ON_ERROR, *ON_RESULT), run)
        self._ask_about(self._unused_values(run, "A skipped run"))
        with self._locked() as run:
            if run.state not in ("pending", "skipped") or not self._has_same_holder(run):
                raise self._overtaken(run)
            steering.skip(self._folder, [run.id])
        self._keep_attachments(run, unused)
        return self._next(run)

    def _error(self) -> str:
        run, text = self._shown_run(), self._form.text("error")
        if not text:
            raise FieldError("error", "Say what went wrong.")
        given = (EnteredOutcome.of_invalid if self._form.text("invalid") else EnteredOutcome.of_error)(text)
        scenario = self._form.scenario(self._snapshot, run.as_planned)
        unused = self._typed("Typed before the error was reported", ON_RESULT)
        return self._tell(run, given, scenario, self._unused_values(run, "An error"), unused)

    def _unused_values(self, run: Run, what: str) -> list[str]:
        typed = any(text.strip() for field, text in self._form.fields.items() if field.startswith("metric."))
        if typed and run.state in AWAITING_RESULT:
            return [f"{what} has no result, so the values that you typed are kept only as a note."]
        return []

    def _typed(self, title: str, fields: tuple[str, ...], run: Run | None = None) -> str:
        """A note with what stands in the fields that this button has no use for.

        `fields` are the beginnings of their names. With `run`, it also has the values typed over the scenario's.
        """
        texts = {field: self._form.text(field) for field in self._form.fields if field.startswith(fields)}
        if "invalid" in texts:
            texts["invalid"] = "yes"
        for name, value in self._snapshot.scenario(run).items() if run else ():
            if f"x.{name}" in self._form.fields and self._form.text(f"x.{name}") != as_text(value):
                texts[f"{name} as run"] = self._form.text(f"x.{name}")
        parts = [f"{field.removeprefix('metric.')}: {text}" for field, text in texts.items() if text]
        return f"{title}: {'; '.join(parts)}" if parts else ""

    def _result(self) -> str:
        run, requirements = self._shown_run(), self._snapshot.state.requirements
        values = self._form.values(self._snapshot)
        scenario = self._form.scenario(self._snapshot, run.as_planned)
        if not values and not self._form.log:
            first = requirements.first.metric
            raise FieldError(f"metric.{first}", f"Enter {first}, or report an error.")
        kind = self._form.text(KIND)
        given = self._given({**values, KIND: kind} if kind else values, scenario)
        doubts = plausibility.doubts_about_values(self._snapshot, run.id, values)
        if not given.outcome.error:
            for name in requirements.unjudged(given.outcome):
                doubts.append(f"{requirements[name].metric} has no value, so {name} can't be judged.")
        doubts += self._unjudged_logs(run)
        if unused := self._typed("Typed before the result was recorded", ON_ERROR):
            doubts.append(
                "A result is no error, so what stands under “It gave no result” is kept only as a note."
            )
        return self._tell(run, given, scenario, doubts, unused)

    def _given(self, typed: Mapping[str, Any], scenario: Scenario) -> EnteredOutcome:
        log = self._form.log
        try:
            return entries.given_by_values(self._snapshot, typed, log, scenario, self._run_scorer)
        except InputError as error:
            if not log:
                raise
            raise FieldError("log", str(error).replace(f"{log.parent}/", "")) from None

    def _unjudged_logs(self, run: Run) -> list[str]:
        """Doubts about attached files that may be meant as the log of a run that has none."""
        if self._form.log or run.outcome.trace:
            return []
        return [
            f"{file.safe_name} will be kept, but not judged. If it is the run's log, choose it under “Log to judge”."
            for file in self._form.files
            if entries.log_named(self._snapshot, file.safe_name)
        ]

    def _tell(
        self, run: Run, given: EnteredOutcome, scenario: Scenario, doubts: list[str], unused: str
    ) -> str:
        planned = self._snapshot.scenario(run.as_planned)
        if scenario != planned:
            doubts += plausibility.doubts_about_scenario(self._snapshot, planned, scenario)
        if run.state in AWAITING_RESULT:
            self._ask_about(doubts)
        with self._locked() as run:
            recorded = self._snapshot.scenario(run)
            # `tell` takes any error for a repeat of the first, and a sheet's row without its edits too.
            errors = {outcome.error for _, outcome in run.history}
            is_another = scenario != recorded or (given.outcome.error and given.outcome.error not in errors)
            if run.state in ("done", "error") and is_another:
                raise self._overtaken(run)
            as_run = None if scenario == recorded else (scenario, None)
            try:
                results.tell(self._folder, [results.ResultEntry(run.id, given, as_run)])
            except InputError:
                if (run := self._shown_run()).state in AWAITING_RESULT:
                    raise
                raise self._overtaken(run) from None
        self._keep_attachments(run, unused)
        return self._next(run)

    def _keep_attachments(self, run: Run, unused: str = "") -> None:
        attaching.attach(self._folder, run.id, self._note, self._form.files)
        if log := self._form.log:
            with log.open("rb") as content:
                attaching.attach(self._folder, run.id, "", [Upload(log.name, content)])
        attaching.attach(self._folder, run.id, unused, [])

    # On a run's page

    def _attach(self) -> str:
        if not (self._note or self._form.files):
            raise FieldError("note", "Write a note, or choose a file.")
        self._ask_about(self._unjudged_logs(run := self._shown_run()))
        self._keep_attachments(run)
        return f"runs/{run.id}"

    def _log(self) -> str:
        """Gives a run the log that it lacks, or another in place of a wrong one."""
        run, file = self._shown_run(), self._form.log
        if not file:
            raise FieldError("log", "Choose the run's log.")
        if self._form.text("has_log"):
            reason = f"{self._reason()} (the log is now {file.name})"
        elif run.outcome.trace and run.state == "done" and not self._is_repeat(run, _log_added(file.name)):
            raise self._overtaken(run)  # `tell` has given it one, which is no amendment
        else:
            reason = _log_added(file.name)
        log = self._given({}, self._snapshot.scenario(run))
        if log.outcome.error:
            raise FieldError("log", f"{file.name} gives no result ({log.outcome.error}). Choose another log.")
        doubts = plausibility.doubts_about_log(self._snapshot, run, log.outcome)
        return self._correct(Correction(log=log), doubts, reason)

    def _amend(self) -> str:
        run, snapshot, form = self._shown_run(), self._snapshot, self._form
        requirements, is_result = snapshot.state.requirements, run.state == "done"
        shown = requirements.named(run.outcome.metrics) if is_result else {}
        changed = {
            name: value
            for name, value in form.values(snapshot).items()
            if form.text(f"metric.{name}") != as_text(shown.get(name))
        }
        emptied = [name for name in form.emptied(snapshot) if name in shown]
        kind = tidy_kind(form.text(KIND)) if KIND in form.fields else None
        kind = None if is_result and kind == run.outcome.kind else kind
        recorded, scenario = snapshot.scenario(run), form.scenario(snapshot, run)
        correction = Correction(changed, emptied, kind, scenario=scenario)
        changes = changed or emptied or scenario != recorded or (kind is not None and is_result)
        if not changes and not self._is_repeat(run, form.text("reason")):
            raise FieldError(f"metric.{requirements.first.metric}", "Change a value or the kind.")
        doubts = plausibility.doubts_about_values(snapshot, run.id, changed)
        if scenario != recorded:
            doubts += plausibility.doubts_about_scenario(snapshot, recorded, scenario)
        if changed and not is_result:
            emptied = [name for name in requirements.keys_by_metric if name not in changed]
        doubts += [f"{name} will have no value, so it can't be judged." for name in emptied]
        return self._correct(correction, doubts, self._reason())

    def _void(self) -> str:
        return self._correct(None, [], self._reason())

    def _is_repeat(self, run: Run, reason: str) -> bool:
        """Whether this operator has made this amendment since the page was loaded."""
        seen = self._form.text("amendments")
        since = run.amendments[int(seen) :] if seen.isdecimal() and len(seen) < 9 else ()
        return any((each.by, each.reason) == (self.operator, reason) for each in since)

    def _reason(self) -> str:
        if not (reason := self._form.text("reason")):
            raise FieldError("reason", "An amendment needs a reason. Say why the result changes.")
        return reason

    def _correct(self, correction: Correction | None, doubts: list[str], reason: str) -> str:
        with self._locked() as run:
            shown = (self._form.text("amendments"), self._form.text("state"))
            if shown == (str(len(run.amendments)), run.state):
                self._ask_about(doubts)
                amending.amend(self._folder, run.id, correction, reason)
            elif not (self._is_repeat(run, reason) and amending.is_in_effect(self._folder, run, correction)):
                raise self._overtaken(run)
        self._keep_attachments(run)
        return f"runs/{run.id}"

    def _retry(self) -> str:
        with self._locked() as run:
            if self._form.text("retried_as") == (run.retried_as or ""):
                steering.retry(self._folder, run.id)
            return f"runs/{self._folder.state.runs[run.id].retried_as}"
