"""A few numbers for each signal of a trace, by which calibration compares a proxy's run with the target's.

Two closed loops drift apart, so their samples can't be compared one by one. All summaries are weighted by time,
and so don't depend on the rate at which a log was written.
"""

from typing import Any

from actors.traces import TIME, Trace, samples_of

SUMMARY = "trace: "  # begins a summary's key among a run's metrics
MAX_SIGNALS = 32
_WINDOWS = (
    24  # extremes are taken from the means of so many, since a sensor's noise would raise a single sample
)
_THIRDS = ("early mean", "middle mean", "late mean")


def signal_of(key: str) -> str | None:
    """The signal that a summary is of; None for any other key."""
    return key.removeprefix(SUMMARY).rpartition(", ")[0] if key.startswith(SUMMARY) else None


def without_summaries(metrics: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in metrics.items() if not key.startswith(SUMMARY)}


def summaries(trace: Trace) -> dict[str, float]:
    import numpy as np

    found, times = dict[str, float](), samples_of(trace[TIME])[0]
    for name in [name for name in trace if name != TIME][:MAX_SIGNALS]:
        values, absent = samples_of(trace[name])
        known = ~absent & (np.abs(values) < 1e100)
        time, values = times[known], values[known]
        if len(time) < 2 or not time[-1] > time[0]:
            continue
        shares = np.diff(time) / (time[-1] - time[0])
        area = np.r_[0, np.cumsum(shares * (values[1:] + values[:-1]) / 2)]
        means = np.diff(np.interp(np.linspace(time[0], time[-1], _WINDOWS + 1), time, area)) * _WINDOWS
        squares = (values - area[-1]) ** 2
        figures = dict(zip(_THIRDS, means.reshape(len(_THIRDS), -1).mean(1), strict=True))
        figures |= {"lowest": means.min(), "highest": means.max()}
        figures["spread"] = np.sqrt(shares @ (squares[1:] + squares[:-1]) / 2)
        found |= {f"{SUMMARY}{name}, {what}": float(f"{value:.9g}") for what, value in figures.items()}
    return found
