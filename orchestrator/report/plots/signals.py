"""A failure's signals over time, with the limit, the moment of violation, and the proxy's trace beside them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from actors.robustness import held, moment_of_violation, signals_of
from actors.traces import Trace, TraceError
from orchestrator.campaign.requirement import Requirement
from orchestrator.findings.findings import Findings
from orchestrator.formulas import limits_of, parse_formula
from orchestrator.ledger.proxy_runs import proxy_trace
from orchestrator.ledger.run import Run
from orchestrator.report.plots.style import FAIL, INK, PASS, Plot, finish, label, panel

MAX_SIGNALS = 3
MAX_SAMPLES = 1500  # drawn; more would change no pixel
EXTREME = re.compile(r"^(min|max)_|_(min|max)$")  # the metric `min_gap` is about the signal `gap`


@dataclass(frozen=True)
class _Marks:
    signals: list[str]
    limits: dict[str, list[float]]
    moment: float | None


def _marks(requirement: Requirement, trace: Trace) -> _Marks:
    if requirement.holds:
        formula = parse_formula(requirement.holds)
        try:
            moment = moment_of_violation(formula, trace)
        except TraceError:  # its robustness was entered by hand
            moment = None
        return _Marks([name for name in signals_of(formula) if name in trace], limits_of(formula), moment)
    name = requirement.metric if requirement.metric in trace else EXTREME.sub("", requirement.metric)
    if name not in trace or name == "time":
        return _Marks([name for name in trace if name != "time"], {}, None)
    broken = np.flatnonzero(requirement.fails(np.array(trace[name], dtype=float)))
    return _Marks([name], {name: [requirement.limit]}, trace["time"][broken[0]] if len(broken) else None)


def _thinned(trace: Trace, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Keeps the lowest and the highest sample of each stretch, so that no spike is lost."""
    time, values = np.array(trace["time"]), np.array(held(trace, name))
    values[~np.isfinite(values)] = np.nan
    if len(time) <= MAX_SAMPLES:
        return time, values
    stretches = np.array_split(np.arange(len(time)), MAX_SAMPLES // 2)
    level = np.where(np.isnan(values), np.nanmean(np.r_[values, 0.0]), values)
    kept = np.unique([places[pick(level[places])] for places in stretches for pick in (np.argmin, np.argmax)])
    return time[kept], values[kept]


def _proxy_trace(found: Findings, run: Run) -> tuple[str, Trace] | None:
    for name in found.campaign.proxy_systems:
        runs, (place,) = found.snapshot.proxy_runs_at(name, [run])
        if place >= 0 and (
            trace := found.snapshot.trace(proxy_trace(name, runs.numbering[place], runs.number[place]))
        ):
            return name, trace
    return None


def signal_plots(found: Findings, run: Run) -> list[Plot]:
    if not (trace := found.snapshot.trace_to_judge(run.outcome, found.snapshot.state.requirements)):
        return []
    marks, proxy = _marks(found.requirement, trace), _proxy_trace(found, run)
    return [_plot(run.id, trace, name, marks, proxy) for name in marks.signals[:MAX_SIGNALS]]


def trace_plots(run_id: str, trace: Trace, requirements: Iterable[Requirement], most: int) -> list[Plot]:
    """Of any run: first the signals that the requirements judge, then the others."""
    judged = [marks for r in requirements if (marks := _marks(r, trace)).limits or r.holds]
    shown = [(name, marks) for marks in judged for name in marks.signals]
    others = [name for name in trace if name != "time" and name not in dict(shown)]
    shown += [(name, _Marks([name], {}, None)) for name in others]
    return [
        _plot(run_id, trace, name, marks, None, INK if marks.moment is None else FAIL)
        for name, marks in shown[:most]
    ]


def _plot(
    run_id: str, trace: Trace, name: str, marks: _Marks, proxy: tuple[str, Trace] | None, color: str = FAIL
) -> Plot:
    axes = panel(2.5)
    lines = {"target": axes.plot(*_thinned(trace, name), color=color, linewidth=1.6, zorder=3)[0]}
    if proxy and name in proxy[1]:
        lines[label(proxy[0], 12)] = axes.plot(*_thinned(proxy[1], name), "-.", color=PASS, linewidth=1.2)[0]
    for limit in marks.limits.get(name, ()):
        lines["limit"] = axes.axhline(limit, color=INK, linewidth=0.8, linestyle="--")
    if marks.moment is not None:
        lines[f"first broken at {marks.moment:.6g} s"] = axes.axvline(
            marks.moment, color=INK, linewidth=1.2, linestyle=":"
        )
    axes.set(
        xlabel="time (s)", ylabel=label(f"{name} ({trace.units[name]})" if name in trace.units else name, 24)
    )
    axes.figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=4, columnspacing=0.9, handlelength=1.6
    )
    return finish(axes, f"The signal {name} of run {run_id} over time, with: {', '.join(lines)}.")
