"""Completing a run's result: scoring its trace, and saying which requirements it gives no value for.

It runs where the result was made, so that a proxy's traces need not travel.
"""

from __future__ import annotations

from pathlib import Path

from actors.host.messages import Job, Result
from actors.logs import Log, Wanted, log_in, read_log
from actors.protocol import Needs, RawOutcome
from actors.robustness import reads_first_sample, require_seconds, robustness, signals_of
from actors.summaries import summaries
from actors.traces import TIME, Inputs, Trace, TraceError, trace_file, with_inputs

MAX_KIND = 200  # characters
NO_KIND = ("", "none")
NO_TRACE = (
    "the run gave no trace. Return one under `trace`, or leave trace.csv or a recording in $WEAKSPOT_RUN_DIR"
)


def as_robustness(value: float) -> float:
    """A formula's value as it was given. False must not become 0, which is a pass."""
    return (1.0 if value else -1.0) if isinstance(value, bool) else value


def tidy_kind(text: str) -> str:
    """One spelling for the same kinds: in order, joined by `+`, and empty for `none`."""
    parts = {" ".join(part.split()) for part in text[:MAX_KIND].split("+")}
    return "+".join(sorted(part for part in parts if part.lower() not in NO_KIND))


def judged_for(job: Job, result: Result, needs: Needs) -> RawOutcome:
    asked = {"keep_trace": job.get("trace"), "summarise": job.get("summarise"), "explain": job.get("explain")}
    inputs = {name: job["scenario"][name] for name in job.get("signals", ())}
    return judged(result, needs, inputs, **{key: bool(value) for key, value in asked.items()})


def judged(
    result: Result,
    needs: Needs,
    inputs: Inputs | None = None,
    *,
    keep_trace: bool = False,
    summarise: bool = False,
    explain: bool = False,
) -> RawOutcome:
    """With `keep_trace`, the outcome has a `trace_file`, and with `summarise` its metrics have the trace's summaries.
    With `explain`, it says what was returned but not recorded. A formula may name the scenario's signals, its `inputs`.

    A result that no requirement can judge is an error. It keeps its numbers, for a campaign that is corrected.
    """
    outcome: RawOutcome = {"seconds": result["seconds"]} if "seconds" in result else {}
    if "error" in result:
        outcome["error"] = result["error"]
        if "invalid" in result:
            outcome["invalid"] = result["invalid"]
        return outcome
    metrics, unjudged = dict(result["metrics"]), {}
    outcome["metrics"] = metrics
    if kind := tidy_kind(result.get("kind") or ""):
        outcome["kind"] = kind
    for name in needs["metrics"]:
        if name not in metrics:
            unjudged[name] = _why_missing(name, result)
    reads_trace = needs["formulas"] or keep_trace or summarise or explain
    trace, problem = _trace_of(result, needs) if reads_trace else (None, "")
    if trace and inputs:
        named = {name for formula in needs["formulas"].values() for name in signals_of(formula)}
        trace = with_inputs(trace, {name: signal for name, signal in inputs.items() if name in named})
    if explain:
        dropped = result.get("dropped", {})
        outcome["explanation"] = [f"{name!r} is {why}" for name, why in dropped.items()]
        if problem and "trace" not in dropped:
            outcome["explanation"].append(f"its trace. {problem}")
    for key in (key for key in needs["formulas"] if key not in metrics):
        try:
            metrics[key] = _formula_value(key, result, needs, trace, problem)
        except TraceError as error:
            unjudged[key] = str(error)
    if trace and keep_trace:
        outcome["trace_file"] = trace_file(trace)
        if trace.units:
            outcome["units"] = trace.units
    if len(unjudged) == len(needs["metrics"]) + len(needs["formulas"]):
        # Where there is a trace and no number at all, the trace was meant to be judged.
        reasons = [unjudged[key] for key in needs["formulas"]] if (trace or problem) and not metrics else []
        outcome["error"] = next(iter(reasons or unjudged.values()))
        if problem:  # the run itself went well, so a corrected campaign may read its log again
            outcome["unjudged"] = unjudged
    elif unjudged:
        outcome["unjudged"] = unjudged
    if trace and summarise:
        metrics |= summaries(trace)
    return outcome


def _formula_value(key: str, result: Result, needs: Needs, trace: Trace | None, problem: str) -> float:
    """The trace's robustness. A system may also say, under the formula's name, that it is broken: that is no pass.

    Raises TraceError where there is no value.
    """
    name = needs["names"][key]
    stated = None if name == "score" else result["metrics"].get(name)  # any bare result is called `score`
    verdict = bool(stated) if stated is not None and name in result.get("truths", ()) else None
    try:
        if not trace:
            if verdict is None or problem:
                raise TraceError(problem or NO_TRACE)
            return as_robustness(verdict)
        if TIME not in trace.units:
            require_seconds(needs["formulas"][key], trace)
        measured = robustness(needs["formulas"][key], trace)
        # A campaign file with such a formula is refused, but an old folder's record may hold one.
        if measured >= 0 and reads_first_sample(needs["formulas"][key]):
            raise TraceError(
                "the formula reads the first sample alone, which is no pass. Put it under `always`"
            )
    except TraceError:
        if verdict is False:
            return as_robustness(False)
        raise
    if measured >= 0 and verdict is False:
        return as_robustness(False)
    if measured >= 0 and (stated or 0) < 0 and name not in trace:  # a signal's name means that quantity
        raise TraceError(
            f"the result gives {name} as {stated:g}, which is broken, and its trace gives {measured:g}, which holds. "
            "Return the trace alone, or give that number another name"
        )
    return measured


def _trace_of(result: Result, needs: Needs) -> tuple[Trace | None, str]:
    """The run's trace if it has a valid one, and otherwise what is wrong with it."""
    wanted, given = Wanted(**needs["log"]), result.get("trace")
    try:
        if given is not None:
            return given if isinstance(given, Trace) else Log.of_columns(given, wanted).trace(), ""
        if "folder" in result and (log := log_in(Path(result["folder"]), recordings=bool(wanted.all_names))):
            return read_log(log, wanted), ""
    except TraceError as error:
        return None, str(error)
    if "trace" in result.get("dropped", ()):
        return None, "the result's `trace` is no dict. Give equally long lists, one of them named 'time'"
    return None, ""


def _why_missing(name: str, result: Result) -> str:
    dropped = result.get("dropped", {})
    if name in dropped:
        return f"the {name} is {dropped[name]}; return a number"
    keys = ", ".join(map(repr, [*result["metrics"], *dropped][:20])) or "none"
    return f"the result has no {name!r}; its keys are {keys}. Set the requirement's `metric` to one of them"
