"""What calibration shows of a proxy: its values, how well it then matches the target, and what is left."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from statistics import correlation
from typing import Literal

import numpy as np

from actors.summaries import SUMMARY, signal_of
from orchestrator.model.calibration import LEAST_SCENARIOS, interval, on_a_ridge
from orchestrator.scenarios.domain import Floats, Ints
from orchestrator.store.calibration import calibration_of
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot

_IDENTIFIED = 0.5  # the most that an interval may keep of the prior's
_AT_BOUND = 0.02  # of the range; or a third of the interval, as when the posterior peaks there
_TIED = 0.8  # a correlation
_OUTLIER = 5  # times the other runs' typical gap
_MATERIAL = 0.25  # of an output's standard deviation over the target's runs


@dataclass(frozen=True)
class Value:
    """In the user's units. The interval is the posterior's."""

    name: str
    unit: str
    nominal: float
    estimate: float
    low: float
    high: float
    identified: bool
    at_bound: Literal["low", "high"] | None
    tied_to: list[str]  # the values that the runs can't tell it from
    fixed: bool  # by its bounds


@dataclass(frozen=True)
class Match:
    """How far the proxy lies from the target in one metric or signal: the mean gap, in its own unit."""

    name: str
    is_signal: bool
    before: float  # with the nominal setting
    after: float  # with settings that had not seen the run


@dataclass(frozen=True)
class Unexplained:
    """A run with an output that the proxy came nowhere near, with any setting that was tried."""

    id: str
    output: str
    real: float
    nearest: float


def _mean_gap(simulated: Floats, real: Floats) -> float:
    with np.errstate(invalid="ignore"):
        gaps = np.abs(simulated - real)
    return float(gaps[np.isfinite(gaps)].mean()) if np.isfinite(gaps).any() else np.nan


class CalibrationFinding:
    def __init__(self, snapshot: Snapshot, proxy: str) -> None:
        self.snapshot, self.name, self.calibration = snapshot, proxy, calibration_of(snapshot, proxy)
        self.scenarios = self.calibration.fit.scenarios
        """That the fit rests on."""

    @cached_property
    def values(self) -> list[Value]:
        calibration, physics = self.calibration, self.calibration.physics
        draws = calibration.draws
        low, middle, high = interval(draws, self.snapshot.campaign.search.luck)
        prior = np.ptp(interval(calibration.start.draws, self.snapshot.campaign.search.luck), axis=0)
        identified = (high - low <= _IDENTIFIED * prior) & (prior > 0)
        margin = np.maximum(_AT_BOUND, (high - low) / 3)
        at_low, at_high = identified & (middle < margin), identified & (middle > 1 - margin)
        table, names = physics.as_table(np.array([middle, low, high])), list(physics.axes)
        free = np.flatnonzero(prior > 0).tolist()
        ridge, varied = on_a_ridge(draws), np.flatnonzero(np.ptp(draws, axis=0) > 0).tolist()
        # Two values that are both pinned down may still rise and fall together, which misleads nobody.
        tied = [
            (a, b)
            for a, b in combinations(varied, 2)
            if (ridge[a] and ridge[b])
            or (
                not (identified[a] and identified[b])
                and abs(correlation(draws[:, a].tolist(), draws[:, b].tolist())) > _TIED
            )
        ]
        return [
            Value(
                name,
                physics.axes[name].parameter.unit,
                physics.nominal[name],
                estimate=table[name][0],
                low=table[name][1],
                high=table[name][2],
                identified=bool(identified[place]),
                at_bound="low" if at_low[place] else "high" if at_high[place] else None,
                tied_to=[names[a + b - place] for a, b in tied if place in (a, b)],
                fixed=place not in free,
            )
            for place, name in enumerate(names)
        ]

    @property
    def is_unmoved(self) -> bool:
        """Whether enough scenarios were rerun, and no setting changed any metric, common or not."""
        calibration = self.calibration
        done = [places[calibration.runs.counted[places]] for places in calibration.places]
        tried = [places for places in done if len(places) > 2]
        columns = calibration.runs.metrics.values()
        return len(tried) >= LEAST_SCENARIOS and all(
            len(np.unique(c[at])) == 1 for c in columns for at in tried
        )

    def _outputs_at(self, places: Ints) -> Floats:
        """(n, k), NaN where a place is -1."""
        metrics = self.calibration.runs.metrics
        columns = [np.where(places >= 0, metrics[key][places], np.nan) for key in self.calibration.keys]
        return np.array(columns).T.reshape(self.calibration.reruns.real.shape)

    def _named(self, key: str) -> str:
        return self.snapshot.state.requirements.formula_names.get(key, key.removeprefix(SUMMARY))

    @cached_property
    def matches(self) -> list[Match]:
        """Over the scenarios that have both reruns. The metrics come first, and a signal counts by its summaries."""
        calibration, groups = self.calibration, dict[tuple[bool, str], list[int]]()
        for place, key in enumerate(calibration.keys):
            signal = signal_of(key)
            groups.setdefault((signal is not None, signal or self._named(key)), []).append(place)
        real = np.where(calibration.nominal[:, None] >= 0, calibration.reruns.real, np.nan)
        both = self._outputs_at(calibration.nominal), self._outputs_at(calibration.held_out)
        found = [
            Match(name, is_signal, *(_mean_gap(outputs[:, places], real[:, places]) for outputs in both))
            for (is_signal, name), places in sorted(groups.items())
        ]
        return [match for match in found if not np.isnan(match.before + match.after)]

    @cached_property
    def caught(self) -> tuple[int, int, int]:
        """Of the failures that were rerun: how many the proxy fails too, before and after; and how many there are."""
        calibration, state = self.calibration, self.snapshot.state
        pairs = [
            (n, run)
            for n, results in enumerate(calibration.results)
            for run in results
            if state.failed(run) and calibration.nominal[n] >= 0
        ]
        real, places = state.requirements.values_of([run.outcome for _, run in pairs]), [n for n, _ in pairs]
        before, after = (
            int(
                (
                    ~state.requirements.missed(
                        real, calibration.runs[some[places]].values(state.requirements)
                    ).any(1)
                ).sum()
            )
            for some in (calibration.nominal, calibration.held_out)
        )
        return before, after, len(pairs)

    @cached_property
    def unexplained(self) -> list[Unexplained]:
        """The farthest first. A gap that all runs share is no run's own, and shows in `matches`."""
        if not self.scenarios:
            return []
        reruns, found = self.calibration.reruns, []
        real, simulated = np.ma.masked_invalid(reruns.real), np.ma.masked_invalid(reruns.simulated)
        nearest = np.ma.minimum(np.ma.maximum(real, simulated.min(1)), simulated.max(1))
        gaps = np.ma.abs(np.ma.masked_invalid(self._outputs_at(self.calibration.held_out)) - real)
        allowed = np.ma.maximum(_OUTLIER * np.ma.median(gaps, axis=0), _MATERIAL * real.std(0))
        excess = (np.ma.abs(real - nearest) / allowed).filled(0)
        for n in np.argsort(-excess.max(1), kind="stable")[: int((excess.max(1) > 1).sum())].tolist():
            k, run = int(excess[n].argmax()), self.calibration.results[n][0]
            found.append(
                Unexplained(
                    run.id, self._named(self.calibration.keys[k]), float(real[n, k]), float(nearest[n, k])
                )
            )
        return found

    @cached_property
    def example(self) -> tuple[Run, Ints] | None:
        """A run with a trace, a failure if there is one, and the places of its nominal and its held-out rerun.

        It is the one whose match is in the middle, so that it flatters neither.
        """
        calibration, state, after = (
            self.calibration,
            self.snapshot.state,
            self.calibration.held_out_with_trace,
        )
        places = [
            n
            for n, runs in enumerate(calibration.results)
            if runs[0].outcome.trace and min(calibration.nominal[n], after[n]) >= 0
        ]
        places = [n for n in places if state.failed(calibration.results[n][0])] or places
        if not (places and self.scenarios):
            return None
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(self._outputs_at(after) - calibration.reruns.real), posinf=0)
        ranks = gaps.argsort(0, kind="stable").argsort(0, kind="stable").sum(1)
        n = sorted(places, key=lambda n: ranks[n])[len(places) // 2]
        return calibration.results[n][0], np.array([calibration.nominal[n], after[n]])
