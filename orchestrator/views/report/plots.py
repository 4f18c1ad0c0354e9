"""The report's plots, but for the map."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatter, MaxNLocator

from actors.robustness import held, moment_of_violation, signals_of
from actors.traces import Trace, TraceError, samples_of
from orchestrator.campaign.formulas import limits_of, parse_formula
from orchestrator.campaign.requirements import Requirement
from orchestrator.compare.findings import ComparisonFinding
from orchestrator.modes.findings import Findings, ProxyFinding
from orchestrator.modes.proxy_calibration import CalibrationFinding
from orchestrator.modes.text import SYSTEMS
from orchestrator.scenarios.domain import Floats
from orchestrator.scenarios.signals import in_words
from orchestrator.store.evidence import proxy_runs_at
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.answers import value_label
from orchestrator.views.report.style import (
    FAIL,
    INK,
    JITTERED,
    PASS,
    Plot,
    add_key,
    finish,
    label,
    mark_runs,
    panel,
)

# A proxy's score against the target's, on the scenarios that both ran.


_FEW_LEVELS = 4


def _jitter(scores: Floats, span: float, rng: np.random.Generator) -> Floats:
    """Pass/fail scores would hide behind each other."""
    few = len(np.unique(scores)) <= _FEW_LEVELS < len(scores)
    return few * rng.uniform(-0.06, 0.06, len(scores)) * span


def agreement(found: Findings, proxy: ProxyFinding) -> Plot:
    failure, paired, rng = found.requirement, ~np.isnan(proxy.scores), np.random.default_rng(0)
    limit = failure.limit
    x, y = failure.finite(proxy.scores[paired]), failure.finite(found.scores[paired])
    levels = np.unique(np.r_[x, y])
    if len(levels) == 2 and levels[0] <= limit <= levels[1]:
        limit = float(levels.mean())
    dx, dy = (_jitter(scores, np.ptp(np.r_[scores, limit]) or 1.0, rng) for scores in (x, y))
    x, y = x + dx, y + dy
    axes = panel(3.5)
    mark_runs(axes, x, y, found.failed[paired])
    for scores, set_limits in ((x, axes.set_xlim), (y, axes.set_ylim)):
        low, high = min(scores.min(), limit), max(scores.max(), limit)
        room = 0.13 * (high - low) or 0.1 * abs(high) or 1.0
        set_limits(low - room, high + room)
    axes.axvline(limit, color=INK, linewidth=0.8, linestyle="--")
    axes.axhline(limit, color=INK, linewidth=0.8, linestyle="--", label="limit")
    for text, upper in (("missed", failure.higher_is_worse), ("false alarms", not failure.higher_is_worse)):
        corner = {"ha": "left", "va": "top"} if upper else {"ha": "right", "va": "bottom"}
        place = (0.02, 0.99) if upper else (0.99, 0.02)
        axes.annotate(text, place, xycoords="axes fraction", style="italic", color="#525b66", **corner)  # type: ignore[arg-type]
    name, value = SYSTEMS.get(proxy.name, proxy.name), value_label(failure)
    axes.set_xlabel(label(f"{name}: {value}") + JITTERED * bool(dx.any()))
    axes.set_ylabel(label(f"real: {value}", 26) + JITTERED * bool(dy.any()))
    add_key(axes, f"{found.name}: real against simulated")
    return finish(axes, f"The {name}'s score against the real system's, in {paired.sum()} runs.")


def discovery(found: Findings) -> Plot:
    """How the modes mounted up over the runs."""
    rises, runs = found.outlook.first_seen, len(found.runs)
    axes, most = panel(2.2), max(1, len(rises))
    axes.step([0, *sorted(rises), runs], [*range(len(rises) + 1), len(rises)], where="post", color=FAIL)
    axes.set(xlabel="real runs", ylabel="modes found", xlim=(0, None), ylim=(-0.03 * most, 1.08 * most))
    axes.set_title(label(found.name), fontsize=9.5, weight="bold")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(axis="y", color="#e6e9ed")
    return finish(axes, f"The modes found, against the real runs: {len(rises)} in {runs}.")


# A failure's signals over time, with the limit, the moment of violation, and the proxy's trace beside them.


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
    values, absent = samples_of(trace[name])
    broken = np.flatnonzero(requirement.fails(np.where(absent, np.nan, values)))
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
        runs, (place,) = proxy_runs_at(found.snapshot, name, [run])
        if place >= 0 and (
            trace := found.snapshot.proxy_trace(name, runs.numbering[place], runs.number[place])
        ):
            return name, trace
    return None


def signal_plots(found: Findings, run: Run) -> list[Plot]:
    if not (trace := found.snapshot.trace_to_judge(run.outcome, found.snapshot.state.requirements)):
        return []
    marks, proxy = _marks(found.requirement, trace), _proxy_trace(found, run)
    return [
        _plot(run.id, trace, name, marks, proxy, requirement=found.name)
        for name in marks.signals[:MAX_SIGNALS]
    ]


def input_plots(snapshot: Snapshot, run: Run) -> list[Plot]:
    """The signals of its scenario, each within its bounds."""
    plots = []
    for name, given in snapshot.inputs(run).items():
        signal, unit, axes = snapshot.domain.signals[name], snapshot.campaign.unit(name), panel(1.8)
        scale = snapshot.domain.scale(signal.names[0])
        axes.plot(given["time"], given["value"], color=INK, linewidth=1.6)
        axes.update_datalim([(0, scale.low), (0, scale.high)])
        axes.set(xlabel="time (s)", ylabel=label(f"{name} ({unit})" if unit else name, 18))
        plots.append(
            finish(axes, f"The input {name} of run {run.id}: {in_words({name: signal}, run.scenario)[name]}.")
        )
    return plots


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


def _with_unit(trace: Trace, name: str) -> str:
    return label(f"{name} ({trace.units[name]})" if name in trace.units else name, 24)


def _plot(
    run_id: str,
    trace: Trace,
    name: str,
    marks: _Marks,
    proxy: tuple[str, Trace] | None,
    color: str = FAIL,
    *,
    requirement: str = "",
) -> Plot:
    axes = panel(2.5)
    lines = {"real": axes.plot(*_thinned(trace, name), color=color, linewidth=1.6, zorder=3)[0]}
    if proxy and name in proxy[1]:
        lines[label(SYSTEMS.get(proxy[0], proxy[0]), 12)] = axes.plot(
            *_thinned(proxy[1], name), "-.", color=PASS, linewidth=1.2
        )[0]
    for limit in marks.limits.get(name, ()):
        lines["limit"] = axes.axhline(limit, color=INK, linewidth=0.8, linestyle="--")
    if marks.moment is not None:
        lines[f"broken at {marks.moment:.6g} s"] = axes.axvline(
            marks.moment, color=INK, linewidth=1.2, linestyle=":"
        )
    axes.set(xlabel="time (s)", ylabel=_with_unit(trace, name))
    for text, line in lines.items():
        line.set_label(text)
    add_key(axes, f"{requirement}: run {run_id}" if requirement else f"run {run_id}")
    return finish(axes, f"The signal {name} of run {run_id} over time, with: {', '.join(lines)}.")


# Calibration: each value's posterior, and one run's trace over the proxy's.


_BINS = 40
_CALIBRATED_SIGNALS = 6
BEFORE = "#6b7480"


def posterior_plots(found: CalibrationFinding) -> list[Plot]:
    physics, plots = found.calibration.physics, []
    draws = physics.decode(found.calibration.draws)
    for value in (value for value in found.values if found.scenarios and not value.fixed):
        axis, axes = physics.axes[value.name], panel(1.7)
        edges = (np.geomspace if axis.log else np.linspace)(axis.low, axis.high, _BINS + 1)
        axes.hist(draws[value.name], edges.tolist(), color=PASS, label="fitted")
        axes.axvline(
            value.nominal, label="nominal", color=BEFORE, linewidth=1.6, linestyle="--", clip_on=False
        )
        axes.set(xlabel=label(f"{value.name} ({value.unit})" if value.unit else value.name), yticks=[])
        if axis.log:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(LogFormatter())  # the default needs formulas, which are off
            axes.xaxis.set_minor_formatter(LogFormatter())
        axes.spines["left"].set_visible(False)
        axes.figure.legend(loc="outside upper center", ncols=2)
        plots.append(finish(axes, f"The posterior of {value.name} within its bounds, and its nominal value."))
    return plots


def before_and_after(found: CalibrationFinding) -> list[Plot]:
    if not found.example:
        return []
    (run, places), snapshot, reruns = found.example, found.snapshot, found.calibration.runs
    real = snapshot.trace_to_judge(run.outcome, snapshot.state.requirements)
    before, after = (
        snapshot.proxy_trace(found.name, reruns.numbering[at], reruns.number[at]) for at in places
    )
    if not (real and before and after):
        return []
    looks: dict[str, tuple[Trace, dict[str, Any]]] = {
        "real": (real, {"color": INK, "linewidth": 1.6}),
        "simulator, before": (before, {"color": BEFORE, "linestyle": ":", "linewidth": 1.4}),
        "after": (after, {"color": PASS, "linestyle": "--", "linewidth": 1.6}),
    }
    plots = []
    for name in [name for name in real if name != "time" and name in before and name in after][
        :_CALIBRATED_SIGNALS
    ]:
        axes = panel(2.5)
        for title, (trace, look) in looks.items():
            time, values = _thinned(trace, name)
            axes.plot(time - time[0], values, label=title, **look)  # a rig's clock need not start at 0
        axes.set(xlabel="time (s)", ylabel=_with_unit(real, name))
        axes.figure.legend(loc="outside upper center", ncols=3, columnspacing=0.9, handlelength=1.8)
        plots.append(
            finish(
                axes, f"The signal {name} of run {run.id}, and the simulator's before and after calibration."
            )
        )
    return plots


def candidate_plots(found: ComparisonFinding) -> list[Plot]:
    """Each candidate's figure with its interval, on the whole range."""
    shown = [each for each in found.candidates if each.estimate is not None]
    if not shown:
        return []
    axes, scale = panel(0.9 + 0.32 * len(shown)), 1 if found.compare.metric else 100
    for place, each in enumerate(shown):
        low, estimate, high = scale * np.array([each.low, each.estimate, each.high])
        colour = INK if each.dropped_after is None else "0.6"
        axes.plot([low, high], [place, place], color=colour, linewidth=1.6)
        axes.plot([estimate], [place], "o", color=colour, clip_on=False)
    axes.set_yticks(range(len(shown)), [label(each.name, 20) for each in shown])
    title = label(found.measure) if found.compare.metric else f"{found.measure} (%)"
    axes.set(xlim=sorted(scale * np.array(found.compare.ends)), ylim=(len(shown) - 0.5, -0.5), xlabel=title)
    return [finish(axes, f"The {found.measure} of each candidate, with its interval.")]
