"""A calibrated proxy's reruns beside the target's results, and the posterior that they give."""

import hashlib
from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from actors.summaries import summaries
from orchestrator.model.calibration import DRAWS, Fit, Reruns, Start, centre_of, fit, whitening
from orchestrator.model.settings import FOR_A_CALIBRATION
from orchestrator.scenarios.domain import Bools, Floats, Ints, Points
from orchestrator.scenarios.physics import Physics
from orchestrator.scenarios.sampling import generator
from orchestrator.store.proxy_runs import ProxyRuns
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State

# Why a rerun is made. The first two keep their traces.
NOMINAL = "with the nominal setting"
HELD_OUT = "with the setting that the target's other runs gave"
EXPLORING = "tries another setting"
_REMEMBERED = 64


def start_of(state: State, proxy: str) -> Start:
    """An earlier build's posterior serves where it is of the same values, and lies within today's bounds."""
    physics = Physics(state.campaign.calibrated[proxy])
    copied = (state.earlier[name] for name in state.campaign.search.earlier if name in state.earlier)
    tables = [copy.posteriors.get(proxy, {}) for copy in copied]
    own = state.posteriors.get(proxy, ())
    tables += [
        each.draws for each in own if each.scenarios and not state.campaign.target.counts(each.version)
    ]
    draws, earlier = physics.draw(DRAWS, generator(state.campaign.seed, "prior")), None
    if table := next((table for table in reversed(tables) if table.keys() & physics.axes.keys()), None):
        known = np.resize(physics.encode(table), draws.shape).clip(0, 1)
        earlier = np.where([name in table for name in physics.axes], known, draws)
    return Start(draws, physics.log_prior, physics.steps, earlier)


_summaries: dict[tuple[str, ...], dict[str, float]] = {}
_fits: dict[str, Fit] = {}


def outputs_of(snapshot: Snapshot, run: Run) -> dict[str, float]:
    """A target run's metrics, and the summaries of its trace. A trace's file never changes, and is read once."""
    if not run.outcome.trace:
        return run.outcome.metrics
    requirements = snapshot.state.requirements
    key = snapshot.state.uid, run.outcome.trace, run.finished_at, repr(requirements.needs["log"])
    if key not in _summaries:
        trace = snapshot.trace_to_judge(run.outcome, requirements)
        _summaries[key] = summaries(trace) if trace else {}
    return run.outcome.metrics | _summaries[key]


class Calibration:
    """Of one proxy. Its n scenarios are those that the target has a result for, and that the proxy has rerun."""

    def __init__(self, snapshot: Snapshot, proxy: str) -> None:
        self.physics, self.start = (
            Physics(snapshot.campaign.calibrated[proxy]),
            start_of(snapshot.state, proxy),
        )
        runs = snapshot.proxy_reruns(proxy)
        self.runs: ProxyRuns = runs[runs.counted | runs.erred]
        self.settings = self.physics.encode(self.runs.physics, len(self.runs))
        results, rerun = snapshot.state.counted, snapshot.proxy_points(self.runs)
        points = snapshot.points(results)
        shared = points[points.places_in(rerun[self.runs.counted]) >= 0]
        self.points: Points = shared.without(shared[:0])
        own, theirs = points.places_in(self.points), rerun.places_in(self.points)
        self.results = [[results[at] for at in np.flatnonzero(own == n)] for n in range(len(self.points))]
        """The target's, for each scenario."""
        self.places: list[Ints] = [np.flatnonzero(theirs == n) for n in range(len(self.points))]
        """Of each scenario's reruns, in `runs`."""
        outputs = [[outputs_of(snapshot, run) for run in some] for some in self.results]
        named = {key for some in outputs for each in some for key in each}
        self.keys = sorted(named & self.runs.metrics.keys())
        """Of the outputs that both systems give."""
        self.reruns = self._arrays(outputs)

    def _arrays(self, outputs: Sequence[Sequence[dict[str, float]]]) -> Reruns:
        shape = len(self.places), max(map(len, self.places), default=0)
        real, simulated = (
            np.full((shape[0], len(self.keys)), np.nan),
            np.full((*shape, len(self.keys)), np.nan),
        )
        settings, crashed = np.zeros((*shape, len(self.physics))), np.zeros(shape, dtype=bool)
        table = np.array([self.runs.metrics[key] for key in self.keys]).T.reshape(
            len(self.runs), len(self.keys)
        )
        for n, (places, replicates) in enumerate(zip(self.places, outputs, strict=True)):
            for k, key in enumerate(self.keys):
                values = [each[key] for each in replicates if key in each]
                real[n, k] = sum(values) / len(values) if values else np.nan
            made = slice(len(places))
            simulated[n, made], settings[n, made] = table[places], self.settings[places]
            crashed[n, made] = self.runs.erred[places]
        return Reruns(real, simulated, settings, crashed)

    @cached_property
    def digest(self) -> str:
        """Of all that the fit reads."""
        digest = hashlib.sha256(repr(FOR_A_CALIBRATION).encode())
        for array in (*astuple(self.reruns), *astuple(self.start)):
            digest.update(b"" if array is None else np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def fit(self) -> Fit:
        if (found := _fits.get(self.digest)) is None:
            if len(_fits) >= _REMEMBERED:
                _fits.clear()
            found = _fits[self.digest] = fit(self.reruns, self.start, FOR_A_CALIBRATION)
        return found

    @cached_property
    def draws(self) -> Floats:
        """From the posterior, as the proxy would be given them."""
        return self.physics.encode(self.physics.decode(self.fit.draws))

    @property
    def centre(self) -> Floats:
        """The setting (p,) that stands for the calibrated proxy. It is the nominal one until anything is known."""
        known = self.fit.scenarios or self.start.earlier is not None
        return centre_of(self.fit.draws) if known else self.physics.nominal_x

    def _nearest(self, wanted: Floats, among: Bools) -> Ints:
        """For each scenario, the place of the result whose setting is nearest to `wanted` (n, p), or -1."""
        whiten, found = whitening(self.fit.draws), []
        for places, setting in zip(self.places, wanted, strict=True):
            done = places[(self.runs.counted & among)[places]]
            apart = (((self.settings[done] - setting) @ whiten) ** 2).sum(1)
            found.append(done[apart.argmin()] if len(done) else -1)
        return np.array(found, dtype=np.int64)

    @cached_property
    def held_out(self) -> Ints:
        """For each scenario, the place of the rerun that stands for the proxy as the *other* scenarios fit it."""
        centre = np.broadcast_to(self.centre, self.fit.held_out.shape)
        return self._nearest(self.fit.held_out if self.fit.scenarios else centre, self.runs.counted)

    @cached_property
    def held_out_with_trace(self) -> Ints:
        return self._nearest(self.fit.held_out, self.runs.reason == HELD_OUT)

    @cached_property
    def nominal(self) -> Ints:
        """Likewise for its rerun with the nominal setting, or -1."""
        at_nominal = self.runs.counted & np.isclose(self.settings, self.physics.nominal_x, atol=1e-9).all(1)
        return np.array([next(iter(places[at_nominal[places]]), -1) for places in self.places], np.int64)


_calibrations: WeakKeyDictionary[Snapshot, dict[str, Calibration]] = WeakKeyDictionary()


def calibration_of(snapshot: Snapshot, proxy: str) -> Calibration:
    if proxy not in (known := _calibrations.setdefault(snapshot, {})):
        known[proxy] = Calibration(snapshot, proxy)
    return known[proxy]
