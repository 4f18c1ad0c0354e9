"""Drawing a comparison's next scenes, each with what the proxies make of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.compare.standing import metric_key
from orchestrator.scenarios.candidates import for_all_candidates, scenes_among
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.scenarios.sampling import Stream, generator
from orchestrator.store.events import Numbering
from orchestrator.store.proxy_runs import ProxyRuns
from orchestrator.store.snapshot import Snapshot

FEWEST_OTHERS, MOST_OTHERS = 8, 30  # scenes that give the proxies' mean, for each scene of the target's


@dataclass(frozen=True)
class NextScene:
    points: Points  # one for each of the campaign's candidates
    guess: list[float]
    others: list[list[float]]
    draws: int  # how far it has used the random sequence


class ProxyScores:
    """One proxy's, on the comparison's scale. A run that erred or is missing has the worst."""

    def __init__(self, snapshot: Snapshot, name: str, runs: ProxyRuns) -> None:
        state, compare, counted = snapshot.state, snapshot.campaign.compare, runs[runs.counted]
        assert compare
        if compare.metric:
            scores = compare.scores(counted.metrics.get(metric_key(state), np.full(len(counted), np.nan)))
        else:
            scores = 1.0 - state.requirements.any_fails(counted.values(state.requirements))
        identities = snapshot.proxy_points(counted).identities().tolist()
        self._scores = dict(zip(identities, np.nan_to_num(scores).round(4).tolist(), strict=True))
        numbers = np.unique(runs.number[runs.numbering == Numbering.FILL]) - state.periods[name].after
        numbers = numbers[numbers > 0]
        self.scenes = int((numbers == np.arange(1, len(numbers) + 1)).sum()) // len(compare.candidates)
        """How many of its fill's first scenes it has run."""

    def at(self, points: Points) -> Floats:
        return np.array([self._scores.get(identity, 0.0) for identity in points.identities().tolist()])


class Scenes:
    """`stream` is the campaign's random sequence. In a space, that is also what the proxies run."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._sizes, self._proxies = stream, [-1], list[ProxyScores]()

    def read(self, snapshot: Snapshot, proxies: Sequence[ProxyRuns]) -> None:
        if self._sizes != (sizes := list(map(len, proxies))):
            named = zip(snapshot.campaign.proxy_systems, proxies, strict=True)
            self._sizes, self._proxies = sizes, [ProxyScores(snapshot, name, runs) for name, runs in named]

    def at(self, snapshot: Snapshot, draws: int) -> NextScene | None:
        """None once a table of results has been read whole."""
        domain, campaign = snapshot.domain, snapshot.campaign
        count, rng = (
            len(campaign.candidates),
            generator(campaign.seed, "scene", snapshot.state.distribution, draws),
        )
        if domain.members is None:
            most = max((proxy.scenes for proxy in self._proxies), default=0)
            size = 1 + int(np.clip(most // (campaign.target.runs // count) - 1, FEWEST_OTHERS, MOST_OTHERS))
            proxies = [proxy for proxy in self._proxies if proxy.scenes >= draws + size]
            block = self._stream.at(range(draws, draws + (size if proxies else 1)))
            block, draws = block[rng.permutation(len(block))], draws + len(block)
        else:
            total, proxies = len(domain.members) // count, [proxy for proxy in self._proxies if proxy.scenes]
            if draws >= total and campaign.target.kind.precomputed and domain.weights is None:
                return None
            block = self._stream.at([draws])
            if proxies:
                block = Points.join([block, self._alike(snapshot, draws, total, rng)])
            draws += 1
        points = for_all_candidates(domain, block)
        if not proxies:
            return NextScene(points, [], [], draws)
        guess, *others = np.mean([proxy.at(points) for proxy in proxies], axis=0).reshape(-1, count).tolist()
        return NextScene(points[:count], guess, others, draws)

    def _alike(self, snapshot: Snapshot, draws: int, total: int, rng: np.random.Generator) -> Points:
        """Members that are drawn as the next scene is: by their weight, or from those whose turn has yet to come."""
        domain = snapshot.domain
        assert domain.members is not None
        if domain.weights is None:
            return self._stream.at(np.sort(rng.integers(draws, total * (draws // total + 1), MOST_OTHERS)))
        scenes = scenes_among(domain, domain.members)
        weights = domain.weights[scenes.member]
        return scenes[rng.choice(len(scenes), MOST_OTHERS, p=weights / weights.sum())]
