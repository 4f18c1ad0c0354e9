"""`scout`: Algorithm 1 of Parashar et al. (arXiv 2608.13719), and its ablations."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from scipy.special import entr, expit

from orchestrator.model.evidence import Evidence, Lookup, highest
from orchestrator.model.gp import squared_distances
from orchestrator.scenarios.domain import Domain, Floats, Ints, Points
from orchestrator.strategies.base import Choices, Strategy, at_random
from orchestrator.strategies.clustering import kmeans
from orchestrator.strategies.surrogates import ProxySurrogates, Surrogate, SurrogateSettings

# What the paper leaves open, and its ablations.


class ScoutSettings(SurrogateSettings):
    # The support and its mutual information.
    mi: bool = True
    shortlist: PositiveInt = 500
    support_clusters: tuple[PositiveInt, PositiveInt] = (2, 5)
    epsilon_exist: Annotated[float, Field(ge=0, le=1)] = 0.04

    # The local estimate. Radii are shares of the diagonal of the candidates' bounding box.
    estimate: Literal["control-variate", "surrogate", "surrogate-n+k", "none"] = "control-variate"
    neighbourhood: Literal["adaptive", "ball", "category"] = "adaptive"
    radius: PositiveFloat = 0.04
    radius_range: tuple[NonNegativeFloat, PositiveFloat] = (0.005, 0.1)
    paired: Annotated[int, Field(ge=2)] = 10
    unpaired: PositiveInt = 20

    # The batch.
    pick: Literal["centre", "worst", "greedy"] = "centre"

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        for name in ("support_clusters", "radius_range"):
            low, high = getattr(self, name)
            if low > high:
                raise ValueError(f"{name} must be [low, high], with low no greater than high")
        if self.estimate == "none" and not self.mi:
            raise ValueError('estimate = "none" with mi = false leaves nothing to choose by')
        return self


class BnnCvSettings(ScoutSettings):
    mi: bool = False
    pick: Literal["centre", "worst", "greedy"] = "greedy"


# The neighbourhood B_x of a candidate, and uniform samples from it.


_EPSILON = 1e-9
_DISTANCES_AT_ONCE = 4_000_000


def sensitivity(gradient: Floats, sd: Floats) -> Floats:
    """s̃ (m,) in [0, 1]: ‖∇μ‖ / σ from gradient (m, d) and sd (m,), scaled over the m candidates."""
    raw = np.hypot.reduce(np.abs(gradient), axis=1) / (sd + _EPSILON)
    return (raw - raw.min()) / (np.ptp(raw) + _EPSILON)


def adaptive_radius(sensitivities: Floats, smallest: float, largest: float) -> Floats:
    """R_a (m,): smaller where the surrogate changes quickly."""
    return smallest + (largest - smallest) / (1 + np.exp(sensitivities))


def category_columns(domain: Domain) -> Ints:
    columns = np.arange(domain.dims)
    return np.concatenate(
        [
            columns[:0],
            *(columns[feature.columns] for feature in domain.features if feature.kind == "category"),
        ]
    )


def sample_balls(
    domain: Domain, centres: Floats, radii: Floats, count: int, rng: np.random.Generator
) -> Points:
    """`count` scenarios from the ball around each of the centres (m, d), in m consecutive runs."""
    if domain.members is not None:
        return _sample_members(domain.members, domain.members.x, centres, radii, count, rng)
    steps = rng.standard_normal((len(centres), count, domain.dims))
    lengths = radii[:, None] * rng.random((len(centres), count)) ** (1 / domain.dims)
    steps *= (lengths / np.linalg.norm(steps, axis=2))[..., None]
    return _snap_or_centre(domain, centres[:, None] + steps, centres)


def sample_categories(domain: Domain, centres: Floats, count: int, rng: np.random.Generator) -> Points:
    """Likewise from the scenarios that share a centre's categories: the whole domain if it has none."""
    columns = category_columns(domain)
    if (members := domain.members) is not None:
        same = np.full(len(centres), 0.5)
        return _sample_members(members, members.x[:, columns], centres[:, columns], same, count, rng)
    x = rng.random((len(centres), count, domain.dims))
    x[..., columns] = centres[:, None, columns]
    return _snap_or_centre(domain, x, centres)


def _snap_or_centre(domain: Domain, x: Floats, centres: Floats) -> Points:
    points, valid = domain.snap(np.clip(x, 0, 1).reshape(-1, domain.dims))
    return Points.at(np.where(valid[:, None], points.x, np.repeat(centres, x.shape[1], axis=0)))


def _sample_members(
    members: Points, x: Floats, centres: Floats, radii: Floats, count: int, rng: np.random.Generator
) -> Points:
    """Without replacement from the members within the radius, or the nearest where it holds too few."""
    picks = []
    step = max(_DISTANCES_AT_ONCE // len(members), 1)
    for start in range(0, len(centres), step):
        keys = squared_distances(centres[start : start + step], x)
        inside = keys <= radii[start : start + step, None] ** 2
        keys[inside] = -rng.random(int(inside.sum()))
        nearest = np.argpartition(keys, min(count, len(members)) - 1, axis=1)[:, :count]
        # A domain of fewer than `count` members repeats them.
        picks.append(rng.permuted(nearest[:, np.arange(count) % nearest.shape[1]], axis=1))
    return members[np.concatenate(picks).ravel()]


# The local control-variate estimate μ_CV, for m neighbourhoods and p proxies at once.


def beta(predicted: Floats, proxy: Floats) -> Floats:
    """β (m, p) = k/(k+n) · Var(Y_s)⁻¹ Cov(Y_s, Y_r), and 0 for a proxy with no variance.

    predicted (m, n) pairs with the first n of proxy (m, n + k, p). As in the paper, the variance
    is over all n + k proxy values.
    """
    n, total = predicted.shape[1], proxy.shape[1]
    # Each proxy in its own units, so that one on a small scale isn't taken for constant beside another.
    size = np.maximum(np.abs(proxy).max(1, keepdims=True), 1e-300)
    scaled = (proxy - proxy[:, :1]) / size
    centred = scaled - scaled.mean(1, keepdims=True)
    variance = np.einsum("mip,miq->mpq", centred, centred) / (total - 1)
    covariance = np.einsum("mip,mi->mp", scaled[:, :n], predicted - predicted.mean(1, keepdims=True)) / (
        n - 1
    )
    slope = np.einsum("mpq,mq->mp", np.linalg.pinv(variance, rtol=1e-10, hermitian=True), covariance)
    return (total - n) / total * slope / size[:, 0]


def mu_cv(predicted: Floats, proxy: Floats, weights: Floats) -> Floats:
    """μ_CV (m,) = mean(ŷ_r − βy_s) over the n paired samples + mean(βy_s) over the k others."""
    n = predicted.shape[1]
    return predicted.mean(1) + (weights * (proxy[:, n:].mean(1) - proxy[:, :n].mean(1))).sum(1)


# The support of the evaluated scenarios, and the mutual information I(Z; R) of a candidate with it.


_TINY = 1e-6


@dataclass(frozen=True)
class Support:
    centres: Floats  # c_k (K, d)
    spreads: Floats  # l_k (K,), the RMS distance of a cluster's members from its centre
    radii: Floats  # (K,), the 90th percentile of that distance: the cluster's boundary
    novelty_radius: float  # ρ
    softness: float  # s, which the paper's appendix calls γ


def elbow_clusters(x: Floats, fewest: int, most: int, rng: np.random.Generator) -> list[Ints]:
    """The k-means clusters of x (n, d) at the K where the inertia's second difference is largest."""
    most = min(most, len(x) - 1)
    if most <= fewest:
        return kmeans(x, max(most, 1), rng, starts=2)
    tries = [kmeans(x, max(count, 1), rng, starts=2) for count in range(fewest - 1, most + 2)]
    inertia = [sum(len(rows) * x[rows].var(0).sum() for rows in clusters) for clusters in tries]
    return tries[1 + int(np.argmax(np.diff(inertia, 2)))]


def support_of(x: Floats, clusters: list[Ints]) -> Support:
    centres = np.stack([x[rows].mean(0) for rows in clusters])
    reach = [np.linalg.norm(x[rows] - centre, axis=1) for rows, centre in zip(clusters, centres, strict=True)]
    between = squared_distances(x, x)
    np.fill_diagonal(between, np.inf)
    nearest = np.sqrt(between.min(1)) if len(x) > 1 else np.array([0.1])
    rho = float(np.median(nearest))
    # A cluster of one point has no spread, and an even grid no variation in its spacing.
    spreads = np.maximum([np.sqrt(np.mean(r**2)) for r in reach], max(rho / 2, _TINY))
    radii = np.array([np.percentile(r, 90) for r in reach])
    return Support(centres, spreads, radii, rho, max(float(nearest.std()), rho / 20, _TINY))


def assignment_prior(distances: Floats, support: Support) -> Floats:
    """p(Z | x) (m, K + 1) from the distances (m, K) to the centres. The last column is Z = new."""
    weights = np.c_[np.exp(-(distances**2) / (2 * support.spreads**2)), np.ones(len(distances))]
    return weights / weights.sum(1, keepdims=True)


def discovery_likelihood(distances: Floats, support: Support, epsilon_exist: float) -> Floats:
    """p(R = 1 | Z, x) (m, K + 1): q_k for each cluster, then q_new."""
    outside = np.maximum(distances - support.radii, 0)
    existing = epsilon_exist * (1 - np.exp(-(outside**2) / (2 * support.spreads**2)))
    return np.c_[existing, expit((outside.min(1) - support.novelty_radius) / support.softness)]


def mutual_information(x: Floats, support: Support, epsilon_exist: float) -> Floats:
    """I(Z; R | x) (m,) in nats, computed as H(R) − H(R | Z), which equals H(Z) − H(Z | R)."""
    distances = np.sqrt(squared_distances(x, support.centres))
    prior = assignment_prior(distances, support)
    likelihood = discovery_likelihood(distances, support, epsilon_exist)
    marginal = np.minimum((prior * likelihood).sum(1), 1)
    return np.maximum(_entropy(marginal) - (prior * _entropy(likelihood)).sum(1), 0)


def _entropy(p: Floats) -> Floats:
    return entr(p) + entr(1 - p)


# One round of Algorithm 1.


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
            around = sample_categories(domain, centres.x, total, rng)
        else:
            radii = np.full(len(centres), settings.radius)
            if settings.neighbourhood == "adaptive":
                steep = sensitivity(surrogate.gradient(centres.x), surrogate.predict(centres.x)[1])
                radii = adaptive_radius(steep, *settings.radius_range)
            around = sample_balls(domain, centres.x, radii * diagonal, total, rng)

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


__all__ = ["BnnCv", "Scout"]
