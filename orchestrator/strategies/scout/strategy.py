"""One round of Algorithm 1."""

import numpy as np

from orchestrator.domain import Floats, Ints, Points
from orchestrator.strategies.base import Choices, Evidence, Strategy
from orchestrator.strategies.candidates import Lookup, at_random, highest
from orchestrator.strategies.clustering import kmeans
from orchestrator.strategies.scout import neighbourhood
from orchestrator.strategies.scout.control_variate import beta, mu_cv
from orchestrator.strategies.scout.settings import BnnCvSettings, ScoutSettings
from orchestrator.strategies.scout.support import elbow_clusters, mutual_information, support_of
from orchestrator.strategies.surrogate_choice import ProxySurrogates
from orchestrator.surrogates.base import Surrogate

_MOST_MEMBERS = 200_000
_PRESELECTED = 1000  # without MI, the candidates whose neighbourhoods are sampled


class Scout(Strategy):
    """Shortlists by mutual information, keeps the predicted failures, and spreads the batch over them."""

    settings_type = ScoutSettings
    settings: ScoutSettings

    def __init__(self, settings: ScoutSettings | None = None) -> None:
        super().__init__(settings)
        self._proxy_surrogate = ProxySurrogates(self.settings)

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        wanted = _MOST_MEMBERS if evidence.domain.is_finite else self.settings.candidates
        candidates = evidence.domain.spread_untaken(max(wanted, 3 * count), evidence.taken, rng)
        if len(candidates) <= count or not len(evidence.target):
            return at_random(evidence, count, rng, "drawn at random: too little to choose by")
        diagonal = float(np.linalg.norm(np.ptp(candidates.x, axis=0)))
        if self.settings.mi:
            candidates = candidates[self._shortlist(evidence, candidates, count, rng)]
        if self.settings.estimate == "none":
            batch = self._batch(candidates.x, -np.arange(float(len(candidates))), count, rng)
            return Choices(candidates[batch], ("at the edge of what has been tested",) * count)

        surrogate = self.settings.fit(evidence.target.points.x, evidence.target.y, rng)
        if not self.settings.mi:
            candidates = candidates[_preselect(surrogate.mean(candidates.x), evidence, count, rng)]
        risk = self._local_risk(evidence, surrogate, candidates, diagonal, rng)
        omega = np.flatnonzero(evidence.fails(risk))
        if len(omega) > count:
            batch = omega[self._batch(candidates.x[omega], risk[omega], count, rng)]
        else:
            batch = highest(risk, count)
        where = "at the edge of what has been tested" if self.settings.mi else "considered"
        reasons = tuple(
            f"one of {len(omega)} predicted to fail, among {len(risk)} scenarios {where}"
            if evidence.fails(risk[place])
            else f"too few are predicted to fail: risk rank {np.sum(risk > risk[place]) + 1} "
            f"of {len(risk)} scenarios {where}"
            for place in batch
        )
        return Choices(candidates[batch], reasons)

    def _shortlist(
        self, evidence: Evidence, candidates: Points, count: int, rng: np.random.Generator
    ) -> Ints:
        tested = np.concatenate([evidence.target.points.x, evidence.pending.x])
        support = support_of(tested, elbow_clusters(tested, *self.settings.support_clusters, rng))
        information = mutual_information(candidates.x, support, self.settings.epsilon_exist)
        return highest(information, max(min(self.settings.shortlist, len(candidates) // 3), count))

    def _local_risk(
        self,
        evidence: Evidence,
        surrogate: Surrogate,
        centres: Points,
        diagonal: float,
        rng: np.random.Generator,
    ) -> Floats:
        """μ_CV (m,), or the ablation that stands in for it."""
        settings, domain = self.settings, evidence.domain
        total = settings.paired + settings.unpaired
        if settings.neighbourhood == "category":
            around = neighbourhood.sample_categories(domain, centres.x, total, rng)
        else:
            radii = np.full(len(centres), settings.radius)
            if settings.neighbourhood == "adaptive":
                steep = neighbourhood.sensitivity(
                    surrogate.gradient(centres.x), surrogate.predict(centres.x)[1]
                )
                radii = neighbourhood.adaptive_radius(steep, *settings.radius_range)
            around = neighbourhood.sample_balls(domain, centres.x, radii * diagonal, total, rng)

        drawn = total if settings.estimate == "surrogate-n+k" else settings.paired
        x = around.x.reshape(len(centres), total, -1)[:, :drawn].reshape(-1, domain.dims)
        predicted = surrogate.sample(x, rng).reshape(len(centres), drawn)
        proxies = [place for place, results in enumerate(evidence.proxies) if len(results)]
        if settings.estimate != "control-variate" or not proxies:
            return predicted.mean(1)
        values = np.stack([self._proxy_values(evidence, place, around) for place in proxies], axis=1)
        values = values.reshape(len(centres), total, -1)
        return mu_cv(predicted, values, beta(predicted, values))

    def _proxy_values(self, evidence: Evidence, proxy: int, points: Points) -> Floats:
        values = Lookup(evidence.proxies[proxy])(points)
        if (unknown := np.isnan(values)).any():
            values[unknown] = self._proxy_surrogate(proxy, evidence.proxies[proxy]).mean(points.x[unknown])
        return values

    def _batch(self, x: Floats, merit: Floats, count: int, rng: np.random.Generator) -> Ints:
        """`count` places in x (m, d): one from each of that many clusters, or else the highest in merit."""
        picks = []
        if self.settings.pick != "greedy":
            for rows in kmeans(x, count, rng):
                off_centre = np.linalg.norm(x[rows] - x[rows].mean(0), axis=1)
                picks.append(rows[np.argmax(merit[rows] if self.settings.pick == "worst" else -off_centre)])
        picks.sort(key=lambda place: -merit[place])
        return np.array(list(dict.fromkeys([*picks, *highest(merit, count)]))[:count])


def _preselect(predicted: Floats, evidence: Evidence, count: int, rng: np.random.Generator) -> Ints:
    """The worst-predicted candidates, and a sample of the other predicted failures to keep Ω's extent."""
    worst = highest(predicted, max(_PRESELECTED, count))
    others = np.setdiff1d(np.flatnonzero(evidence.fails(predicted)), worst)
    return np.r_[worst, rng.permutation(others)[:_PRESELECTED]]


class BnnCv(Scout):
    """The paper's BNN-CV: no mutual information and no clustering."""

    settings_type = BnnCvSettings
