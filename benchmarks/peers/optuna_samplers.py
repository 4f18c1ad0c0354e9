"""Optuna's TPE and GP samplers with their defaults, asked for a batch of parallel trials."""

from typing import Any

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution

from benchmarks.peers.common import Peer, nearest_open, pool_inputs, snapped
from orchestrator.model.evidence import Evidence
from orchestrator.scenarios.domain import Floats, Points

_MOST_DIMS = 24  # a wider pool is searched on its principal components

optuna.logging.set_verbosity(optuna.logging.WARNING)


class OptunaTpe(Peer):
    def __init__(self, settings: object = None) -> None:
        super().__init__(settings)
        self._sampler: optuna.samplers.BaseSampler | None = None
        self._inputs: Floats | None = None

    def make_sampler(self, seed: int) -> optuna.samplers.BaseSampler:
        return optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)

    def suggest(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Points:
        self._sampler = self._sampler or self.make_sampler(int(rng.integers(2**31)))
        tested = evidence.target.points
        if evidence.domain.members is None:
            return snapped(evidence, self._ask(evidence, tested.x, count))
        if self._inputs is None:
            self._inputs = pool_inputs(evidence, _MOST_DIMS)
        return nearest_open(evidence, self._inputs, self._ask(evidence, self._inputs[tested.member], count))

    def _ask(self, evidence: Evidence, x: Floats, count: int) -> Floats:
        """A study of what was really run, which on a pool differs from what was asked for."""
        columns = np.arange(x.shape[1])
        groups = []
        if evidence.domain.dims <= _MOST_DIMS or evidence.domain.members is None:
            groups = [columns[f.columns] for f in evidence.domain.features if f.kind == "category"]
        numbers = np.setdiff1d(columns, np.concatenate([columns[:0], *groups]))
        space: dict[str, Any] = {f"x{column}": FloatDistribution(0, 1) for column in numbers}
        space |= {f"c{group[0]}": CategoricalDistribution(group.tolist()) for group in groups}

        study = optuna.create_study(direction="maximize", sampler=self._sampler)
        for row, y in zip(x.clip(0, 1), evidence.target.y, strict=True):
            values = {f"x{column}": row[column] for column in numbers}
            values |= {f"c{group[0]}": int(group[row[group].argmax()]) for group in groups}
            study.add_trial(optuna.trial.create_trial(params=values, distributions=space, value=y))
        asked = np.zeros((count, len(columns)))
        for row in asked:
            values = study.ask(space).params
            row[numbers] = [values[f"x{column}"] for column in numbers]
            row[[values[f"c{group[0]}"] for group in groups]] = 1
        return asked


class OptunaGp(OptunaTpe):
    def make_sampler(self, seed: int) -> optuna.samplers.BaseSampler:
        return optuna.samplers.GPSampler(seed=seed)
