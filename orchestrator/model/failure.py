"""The chance that the target fails.

Its margin is the greater of two Gaussian processes. The first starts from what the proxies say, and learns how they
are wrong. The second knows only the scenario, and lies deep until a run shows a blind spot: a cause of its own.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from orchestrator.model.emulator import Emulator, Reading
from orchestrator.model.evidence import Evidence, rank_correlation
from orchestrator.model.gp import subsample_keeping_worst
from orchestrator.model.processes import Hyperparameters, Inputs, Observed, Prior, Processes, either, fit
from orchestrator.model.settings import FOR_A_SEARCH, ModelSettings
from orchestrator.model.warp import Scores
from orchestrator.scenarios.domain import Bools, Floats, Points

SURPRISING = 0.02  # the chance of so bad a score, by all the other runs, under which a run is a surprise
_FARTHEST = 10  # a proxy's score is cut off here on the target's scale, as it may be in other units
_TYPICAL_ROWS = 128  # of a proxy's runs, which give the size of its slopes
_LEAST_RANKED, _WELL_RANKED = 10, 0.9  # runs, and a rank correlation
_SEGMENTS = 6
_ROWS_AT_ONCE = 8192


def _heavy_tail(t: Floats) -> Floats:
    """The distribution function of Student's t with 4 degrees of freedom."""
    u = t / np.sqrt(4 + t * t)
    return np.asarray((1 + u) ** 2 * (2 - u) / 4).clip(0, 1)


def _blur(columns: slice, settings: ModelSettings) -> Floats:
    """(points, points): turns a signal's points into its means around each, since neighbouring points act alike."""
    times = np.linspace(0, 1, columns.stop - columns.start)
    weights = np.exp(-np.abs(times - times[:, None]) / max(settings.blur, 1e-9))
    return np.asarray(weights / weights.sum(0))


class FailureModel:
    """A function of the evidence alone."""

    def __init__(self, evidence: Evidence, settings: ModelSettings = FOR_A_SEARCH) -> None:
        domain, target, self._settings = evidence.domain, evidence.target, settings
        hints = [results for results in evidence.hints if len(results) > 1]
        self.proxies = [Emulator(results, evidence, settings) for results in hints]
        # A noisy proxy's terms would only fit the target's few runs by chance. In a pool it still ranks the rows.
        heeded = [i for i, proxy in enumerate(self.proxies) if domain.is_finite or not proxy.is_noise(target)]
        self._heeded = [self.proxies[place] for place in heeded]
        self._signals = [
            (f.columns, _blur(f.columns, settings)) for f in domain.features if f.kind == "signal"
        ]
        self._scores = scores = Scores(target.y, evidence.threshold)
        self._y, self._failed = target.y, evidence.fails(target.y)
        self._numbers = [f.columns.start for f in domain.features if f.kind == "number" and settings.slopes]
        typical = [self.proxies[place](hints[place].points[:_TYPICAL_ROWS]) for place in heeded]
        self._slope_sizes = [np.sqrt((r.slope[:, self._numbers] ** 2).sum(1).mean()) + 1e-3 for r in typical]
        # A threshold far beyond the results would send the search to the corners, where doubt is greatest.
        self._search_threshold = float(
            np.clip(scores.threshold, scores.z.min(initial=0) - 1, scores.z.max(initial=0) + 1)
        )

        self._rows = rows = subsample_keeping_worst(target.y, settings.conditioning_rows)
        z, side = scores.z[rows], scores.side[rows]
        if not settings.censoring:
            z, side = scores.warp(target.y[rows]), 0 * side
        points = target.points[rows]
        readings = self._read(points)
        inputs = self._inputs(points, readings)
        doubt = sum(((other.guess - inputs.guess) ** 2 for other in self._worse(points, readings)), 0 * z)
        observed = Observed(inputs, z, side, doubt)

        members = domain.members
        variances = (
            np.full(domain.dims, 1 / 12) if members is None else members.x[:: -(-len(members) // 2000)].var(0)
        )
        variances = variances + 1e-9
        counts = np.ones(domain.dims)
        for columns, blur in self._signals:  # however many points it has, a signal counts as a few parameters
            counts[columns] = min(1, _SEGMENTS / len(blur))
        self.even_relevance = 0.5 * counts / (counts * variances).sum()
        """(d,) weights under which two random scenarios lie 1 apart, were all columns to matter equally."""
        fitted = observed[subsample_keeping_worst(target.y[rows], settings.fitting_rows)]
        values = fit(self._prior(evidence), fitted, settings.pairs, settings.steps)
        self._processes = Processes(values, observed)
        mean_slopes = self._mean_slopes(typical)
        self.relevance = mean_slopes / (2 * mean_slopes @ variances)
        """Likewise, with each column weighed by how much it matters to the score."""

    def _read(self, points: Points) -> list[Reading]:
        return [proxy(points) for proxy in self._heeded]

    def _inputs(self, points: Points, readings: list[Reading]) -> Inputs:
        """The first guess is that the proxies are right. Each of their terms stands for a way in which they are not."""
        warp, count = self._scores.warp, len(points)
        guess = np.full(count, 0.0 if readings else -1.0)  # with no proxy, that most scenarios pass
        linear, curved = [np.ones(count)], [points.x - 0.5]
        for columns, blur in self._signals:
            curved[0][:, columns] = curved[0][:, columns] @ blur
        for proxy, reading, size in zip(self._heeded, readings, self._slope_sizes, strict=True):
            own = as_target = reading.smooth + reading.residual
            if not (warp.verdicts or proxy.warp.verdicts):
                as_target = warp(proxy.warp.inverse(own))
            own, as_target = (values.clip(-_FARTHEST, _FARTHEST) for values in (own, as_target))
            guess += as_target / len(readings)
            # To first order, a proxy whose physics are a little off is right about a scenario nearby.
            linear += [own, as_target, reading.residual.clip(-_FARTHEST, _FARTHEST)]
            linear.append(reading.slope[:, self._numbers] / size)
            curved.append(own)
        return Inputs(guess, np.column_stack(linear), np.column_stack(curved))

    def _worse(self, points: Points, readings: list[Reading]) -> list[Inputs]:
        """For each proxy, the inputs if its runs that are not yet made came out one deviation worse."""
        return [
            self._inputs(
                points, [replace(r, residual=r.residual + r.deviation * (r is own)) for r in readings]
            )
            for own in readings
        ]

    def _prior(self, evidence: Evidence) -> Prior:
        settings, proxies = self._settings, len(self._heeded)
        features = np.zeros(evidence.domain.dims, dtype=np.int64)
        for place, feature in enumerate(evidence.domain.features):
            features[feature.columns] = place
        for columns, blur in self._signals:  # each of its segments has a length of its own
            segments = np.arange(len(blur)) * min(_SEGMENTS, len(blur)) // len(blur)
            features[columns] = features.max() + 1 + segments
        # The slopes of one proxy share a variance, and the columns of one category or embedding a length.
        terms = [f"{proxy}{term}" for proxy in range(proxies) for term in "abc" + "s" * len(self._numbers)]
        labels = ["trust", "depth", "noise", "curved", "offset", *terms, *features, *range(-proxies, 0)]
        lengths = 2 * self.even_relevance
        medians = Hyperparameters(
            trust=np.array([[1.0], [0.0]]),
            depth=np.array([[0.0], [settings.depth]]),
            noise=np.full((2, 1), settings.error),
            curved=np.array([[settings.error if proxies else 1.0], [1.0]]),
            linear=np.array([[settings.offset] + [error] * len(terms) for error in (settings.error, 0.0)]),
            weights=np.array([[*lengths] + [weight] * proxies for weight in (settings.proxy_weight, 0.0)]),
        )
        spreads = medians.like(np.full((2, len(labels)), settings.spread))
        spreads.depth[1] = spreads.curved[1] = settings.spread_of_blind_spots
        return Prior(medians, spreads, np.unique(labels, return_inverse=True)[1])

    def _mean_slopes(self, typical: list[Reading]) -> Floats:
        """The first process's mean squared slope (d,) along each column: its own, and through the proxies."""
        values, dims = self._processes.values, len(self.even_relevance)
        squared = 5 / 3 * values.curved * values.weights
        slopes, anywhere = squared[:, :dims], Points.at(np.zeros((2, dims)))
        for place, reading in enumerate(typical):
            ends = [Reading(np.zeros(2), np.zeros(2), np.zeros(2), np.zeros((2, dims))) for _ in typical]
            ends[place].smooth[:] = reading.smooth.mean() + np.array([-0.5, 0.5])
            rise = np.diff(self._processes.linear_part(self._inputs(anywhere, ends)))
            slopes = slopes + (rise**2 + squared[:, [dims + place]]) * (reading.slope**2).mean(0)
        return np.asarray((slopes / slopes.sum(1, keepdims=True))[: self._settings.pairs].mean(0))

    @property
    def gives_chances(self) -> bool:
        """Not while the target's scores are all equal, since nothing then says how far away failure is."""
        return not self._scores.all_equal

    def rough(self) -> "FailureModel":
        """The same with one pair of processes, which predicts several times as fast."""
        model = copy(self)
        model._processes = self._processes.first_pair()
        return model

    def _predict(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """Each (h, m): the mean, its variance, and the variance from proxy results that are guessed."""
        readings = self._read(points)
        inputs = self._inputs(points, readings)
        return *self._processes.predict(inputs), self._guessed(points, readings, inputs)

    def _guessed(self, points: Points, readings: list[Reading], inputs: Inputs) -> Floats:
        linear = self._processes.linear_part(inputs)
        return sum(
            ((self._processes.linear_part(w) - linear) ** 2 for w in self._worse(points, readings)),
            0 * linear,
        )

    def _chance_over(self, points: Points, z: Floats | float) -> Floats:
        chances, levels = np.empty(len(points)), np.broadcast_to(z, len(points))
        for start in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            mean, variance, guessed = self._predict(points[rows])
            chances[rows] = either(ndtr((mean - levels[rows]) / np.sqrt(variance + guessed)))
        return chances

    def probability(self, points: Points) -> Floats | None:
        """The chance (m,) that the target fails, fit to be shown."""
        return self._chance_over(points, self._scores.threshold) if self.gives_chances else None

    def chance_as_mild(self, points: Points, y: Floats) -> Floats:
        """The chance (m,) that a run at each scenario scores y (m,) or lower."""
        if not self.gives_chances:
            return (y >= self._y.min()).astype(float)
        return 1 - self._chance_over(points, self._scores.greatest(y))

    def chance_as_bad(self, points: Points, y: Floats) -> Floats:
        """The chance (m,) that it scores y (m,) or higher. It is 0 for a score above all, if those were all equal."""
        if not self.gives_chances:
            return (y <= self._y.max()).astype(float)
        return self._chance_over(points, self._scores.least(y))

    def left_out(self) -> tuple[Floats, Floats]:
        """For each of the target's results (n,), by all the others: its chance of failure, and of a score as bad.

        Both are NaN for a result that the model did not read.
        """
        mean, deviation = self._processes.left_out
        out = np.full((2, len(self._y)), np.nan)
        out[0, self._rows] = either(ndtr((mean - self._scores.threshold) / deviation))
        out[1, self._rows] = either(ndtr((mean - self._scores.least(self._y[self._rows])) / deviation))
        return out[0], out[1]

    @property
    def skill(self) -> float:
        """From 0 to 1: how much better it foretold its own results, each left out in turn, than their mean does."""
        chances, failed = self.left_out()[0][self._rows], self._failed[self._rows]
        if not (len(failed) and failed.var()):
            return 0.0
        return float(max(1 - np.mean((chances - failed) ** 2) / failed.var(), 0))

    @cached_property
    def foretells_scores(self) -> bool:
        """Whether it ranks its own scores almost rightly, each left out in turn. It then needs few failures."""
        y, foretold = self._y[self._rows], np.maximum(*np.split(self._processes.left_out[0], 2)).mean(0)
        if len(y) < _LEAST_RANKED or self._scores.warp.verdicts:
            return False
        return rank_correlation(y, foretold) >= _WELL_RANKED

    def search_probability(self, points: Points, optimism: float = 0.0) -> Floats:
        """What the search ranks by (m,): a chance with heavy tails, of passing a threshold kept near the scores.

        With `optimism`, proxy runs not yet made are taken to come out that many deviations worse.
        """
        mean, variance, guessed = self._predict(points)
        margin = mean - self._search_threshold + optimism * np.sqrt(guessed)
        return np.asarray(either(_heavy_tail(margin / np.sqrt(variance + guessed))))

    def unsettled(self, points: Points) -> Floats:
        """The share (m,) of the margin's variance that comes from doubt about the proxies' calibrated values."""
        readings = self._read(points)
        inputs = self._inputs(points, readings)
        own = self._guessed(
            points, [replace(r, deviation=r.unsettled + 0 * r.smooth) for r in readings], inputs
        )
        total = self._processes.predict(inputs)[1] + self._guessed(points, readings, inputs)
        return np.asarray((own / total)[: len(own) // 2].mean(0))

    def sample_verdicts(self, points: Points, count: int, rng: np.random.Generator) -> Bools:
        """(count, m): which of these scenarios fail, for each of `count` targets drawn from the posterior."""
        readings = self._read(points)
        inputs = self._inputs(points, readings)
        margins = self._processes.sample(inputs, count, self._guessed(points, readings, inputs), rng)
        return np.asarray(margins >= self._scores.threshold)
