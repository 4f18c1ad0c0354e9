"""`bams` (Sinha et al. 2025): the runs that most reduce the doubt about which scenarios fail."""

import numpy as np
from pydantic import PositiveInt
from scipy.special import owens_t

from orchestrator.model.evidence import Evidence, Lookup, highest
from orchestrator.model.gp import fit_kernels, inverse_cholesky, location_and_scale, subsample_keeping_worst
from orchestrator.scenarios.domain import Bools, Floats, Ints, Points
from orchestrator.strategies.base import Choices, Screening, Settings, Strategy, fill_at_random
from orchestrator.strategies.clustering import kmeans

_TUNING_ROWS = 100  # of each system
_CONDITIONING_ROWS = 300
_IN_DOUBT = 500  # the candidates whose Bernoulli variance is summed; the others add next to nothing
_GROUP_SIZE = 100


def bernoulli_variance(s: Floats, r: Floats) -> Floats:
    """b(s, r): the expected p(1 − p) at margin s = (γ − μ)/σ, with a share r of the variance explained."""
    return 2 * owens_t(s, np.sqrt((1 - r) / (1 + r)))


class MultiFidelityGp:
    """One process over (scenario, fidelity). Fidelity 0 is the target; each proxy adds a discrepancy."""

    def __init__(self, evidence: Evidence) -> None:
        centre, scale = location_and_scale(np.r_[evidence.target.y, evidence.threshold])
        self.threshold = (evidence.threshold - centre) / scale
        systems = [(evidence.target.points, (evidence.target.y - centre) / scale)]
        for proxy in evidence.proxies:
            proxy_centre, proxy_scale = location_and_scale(np.r_[proxy.y, evidence.threshold])
            # The model takes both fidelities to share a unit. Where they plainly don't, match spreads.
            alike = abs(proxy_centre - centre) < 3 * scale and 0.1 < proxy_scale / scale < 10
            z = (proxy.y - centre) / scale if alike else (proxy.y - proxy_centre) / proxy_scale
            systems.append((proxy.points, z))

        def sample(count: int) -> tuple[Floats, Floats, Ints]:
            rows = [subsample_keeping_worst(z, count) for _, z in systems]
            for place in range(1, len(systems)):
                # The scenarios run at both fidelities show the discrepancy best.
                paired = np.flatnonzero(~np.isnan(Lookup(evidence.target)(systems[place][0])))
                rows[place] = np.union1d(rows[place], paired[: count // 3])
            x = np.concatenate([points.x[some] for (points, _), some in zip(systems, rows, strict=True)])
            z = np.concatenate([z[some] for (_, z), some in zip(systems, rows, strict=True)])
            return x, z, np.repeat(np.arange(len(rows)), [len(some) for some in rows])

        x, z, fidelity = sample(_TUNING_ROWS)
        self._mean = float(z.mean())
        self._kernels = fit_kernels(x, z - self._mean, self._masks(fidelity, len(systems)))
        self._x, z, self._fidelity = sample(_CONDITIONING_ROWS)
        covariance = np.zeros((len(z), len(z)))
        for kernel, mask in zip(self._kernels, self._masks(self._fidelity, len(systems)), strict=True):
            x = self._x[mask]
            covariance[np.ix_(mask, mask)] += kernel(x, x) + kernel.noise * np.eye(len(x))
        self._whiten = inverse_cholesky(covariance)
        self._white = self._whiten @ (z - self._mean)

    @staticmethod
    def _masks(fidelity: Ints, count: int) -> list[Bools]:
        return [fidelity >= 0, *(fidelity == level for level in range(1, count))]

    def _project(self, x: Floats, fidelity: int) -> Floats:
        cross = self._kernels[0](x, self._x)
        if fidelity:
            own = self._fidelity == fidelity
            cross[:, own] += self._kernels[fidelity](x, self._x[own])
        return cross @ self._whiten.T

    def margin(self, x: Floats) -> Floats:
        """s (m,) = (γ − μ)/σ for the target."""
        white = self._project(x, 0)
        variance = np.maximum(self._kernels[0].variance - np.einsum("ij,ij->i", white, white), 1e-12)
        return (self.threshold - self._mean - white @ self._white) / np.sqrt(variance)

    def covariances(self, x: Floats, fidelity: int) -> tuple[Floats, Floats, Floats]:
        """At x (m, d): the target's variance (m,), its covariance with runs at this fidelity, and theirs."""
        target, runs = self._project(x, 0), self._project(x, fidelity)
        shared = self._kernels[0](x, x)
        among = shared - runs @ runs.T + self._kernels[0].noise * np.eye(len(x))
        if fidelity:
            among += self._kernels[fidelity](x, x) + self._kernels[fidelity].noise * np.eye(len(x))
        cross = shared - target @ runs.T
        return np.maximum(shared.diagonal() - (target**2).sum(1), 1e-12), cross, among


class CandidateGroup:
    """Candidates near each other, and the fall in their summed b that a run at each would bring."""

    def __init__(
        self, margin: Floats, variance: Floats, cross: Floats, among: Floats, allowed: Bools
    ) -> None:
        self._margin, self._variance, self._cross, self._among = margin, variance, cross, among
        self._allowed = allowed
        self._explained = np.zeros(len(margin))
        self._refresh()

    def _refresh(self) -> None:
        added = self._cross**2 / np.maximum(self._among.diagonal(), 1e-12) / self._variance[:, None]
        after = bernoulli_variance(self._margin[:, None], np.minimum(self._explained[:, None] + added, 1))
        fall = bernoulli_variance(self._margin, self._explained).sum() - after.sum(0)
        self.gain = np.where(self._allowed, fall, -np.inf)

    def take(self, place: int) -> None:
        """A rank-one update: the covariances after a run don't depend on its result."""
        cross, among = self._cross[:, place], self._among[:, place]
        pivot = max(among[place], 1e-12)
        self._explained = np.minimum(self._explained + cross**2 / pivot / self._variance, 1)
        self._cross = self._cross - np.outer(cross, among) / pivot
        self._among = self._among - np.outer(among, among) / pivot
        self._allowed[place] = False
        self._refresh()


class BamsSettings(Settings):
    candidates: PositiveInt = 4000


class Bams(Strategy):
    """The budgets fix how many runs each fidelity gets, which takes the place of the paper's costs."""

    settings_type = BamsSettings
    settings: BamsSettings
    screening_stages = 1

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        choices = self._choose(evidence, 0, count, rng)
        return fill_at_random(choices, evidence, count, rng, "drawn at random: too little to choose by")

    def screening_runs(self, proxy_runs: int, target_runs: int) -> int:
        return min(proxy_runs // 2, 2 * target_runs)

    def screen(self, evidence: Evidence, request: Screening, rng: np.random.Generator) -> Choices:
        return self._choose(evidence, request.proxy + 1, request.count, rng)

    def _choose(self, evidence: Evidence, fidelity: int, count: int, rng: np.random.Generator) -> Choices:
        points = evidence.domain.spread_untaken(max(self.settings.candidates, count), evidence.taken, rng)
        if not len(points) or not len(evidence.target):
            return Choices(points[:0], ())
        model = MultiFidelityGp(evidence)
        margin = model.margin(points.x)
        doubtful = highest(-np.abs(margin), max(_IN_DOUBT, 2 * count))
        points, margin = points[doubtful], margin[doubtful]
        allowed = self._allowed(evidence, fidelity, points)
        members = kmeans(points.x, -(-len(points) // _GROUP_SIZE), rng)
        groups = [
            CandidateGroup(margin[rows], *model.covariances(points.x[rows], fidelity), allowed[rows])
            for rows in members
        ]
        picks = []
        for _ in range(min(count, int(allowed.sum()))):
            best = int(np.argmax([group.gain.max() for group in groups]))
            place = int(np.argmax(groups[best].gain))
            groups[best].take(place)
            picks.append(int(members[best][place]))
        # No chance is given: the model's scale is stretched to hold the threshold, however far away that is.
        return Choices(points[picks], ("settles most doubt about what fails",) * len(picks))

    @staticmethod
    def _allowed(evidence: Evidence, fidelity: int, points: Points) -> Bools:
        if not fidelity:
            return np.ones(len(points), dtype=bool)
        return np.isnan(Lookup(evidence.proxies[fidelity - 1])(points))
