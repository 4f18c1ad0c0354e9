"""A run, and each step of its history, in words."""

from collections.abc import Mapping, Sequence

from orchestrator.scenarios.domain import Scenario
from orchestrator.store import events
from orchestrator.store.folder import Step
from orchestrator.store.run import Run
from orchestrator.store.state import State
from orchestrator.tables.cells import as_text


def verdict(state: State, run: Run) -> str:
    """One word or two. A result that breaks nothing but can't be judged in full is no pass."""
    if run.state == "done":
        return {True: "failed", False: "passed", None: "not judged"}[state.failed(run)]
    return "held" if state.held(run) else run.state


def _values(state: State, metrics: Mapping[str, float], kind: str | None = None) -> str:
    named = state.requirements.named(metrics)
    parts = [f"{name} = {named[name]:.15g}" for name in state.requirements.keys_by_metric if name in named]
    return ", ".join([*parts, f"kind {kind}"] if kind else parts)


def _scenario(scenario: Scenario) -> str:
    values = [f"{name} = {as_text(value)}" for name, value in scenario.items()]
    return f"{', '.join(values[:20])}{', …' if len(values) > 20 else ''}"


def _amendment(state: State, event: events.Amended) -> str:
    parts = [_values(state, event.metrics or {}, event.kind)]
    parts += [f"no {name}" for name, key in state.requirements.keys_by_metric.items() if key in event.removed]
    if event.trace:
        parts.append("a new log")
    if event.scenario is not None:
        parts.append(f"a run with {_scenario(event.scenario) or 'the proposed values'}")
    return ", ".join(filter(None, parts)) or "no kind"


def outcome(state: State, run: Run) -> str:
    if run.state == "done":
        return _values(state, run.outcome.metrics, run.outcome.kind)
    return run.outcome.error if run.state in ("error", "unknown") else ""


def step(state: State, event: events.Event) -> str:
    match event:
        case events.Proposed():
            return "Imported" if event.purpose == "imported" else "Proposed"
        case events.Handed():
            return "Taken" if event.to else "Put on a run sheet"
        case events.Released():
            return "Cut off, and pending again"
        case events.Lost():
            return f"Cut off: {event.cause}"
        case events.Edited():
            return f"Run with other values: {_scenario(event.scenario)}"
        case events.Finished() | events.Rescored() if event.outcome.error:
            return f"Error: {event.outcome.error}"
        case events.Finished() | events.Rescored():
            what = "Result" if isinstance(event, events.Finished) else "Result completed"
            return f"{what}: {_values(state, event.outcome.metrics, event.outcome.kind)}"
        case events.Amended(metrics=None):
            return f"Made void: {event.reason}"
        case events.Amended():
            return f"Amended to {_amendment(state, event)}: {event.reason}"
        case events.Attached():
            return f"Note: {event.note}" if event.note else f"Attached {event.file.rpartition('/')[2]}"
    return event.name.capitalize()


def standing(state: State, run: Run, steps: Sequence[Step]) -> str:
    """For an operator whose page is out of date: what last happened to the run, and who did it."""
    last = next((each for each in reversed(steps) if not isinstance(each.event, events.Attached)), None)
    if last is None or isinstance(last.event, events.Proposed):
        return f"{run.id} is {run.state}."
    return (
        f"Meanwhile {run.id} has changed. {step(state, last.event)} (by {last.by}, at {last.at[11:16]} UTC)."
    )
