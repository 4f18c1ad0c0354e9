"""BoTorch's qLogNEI, on a single-task process and on one that shares the proxy's results."""

import warnings
from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.peers.common import Peer, nearest_open, pool_inputs, snapped
from orchestrator.model.evidence import Evidence, Lookup, highest
from orchestrator.model.gp import subsample_keeping_worst
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.strategies.base import Settings


class BotorchSettings(Settings):
    """Lighter than the tutorials' 256 samples, 10 restarts and 200 iterations, to fit two cores."""

    samples: int = 128
    restarts: int = 4
    raw_samples: int = 256
    iterations: int = 50  # of L-BFGS, for the fit and for the batch
    shortlist: int = 256  # of a pool's rows, by upper confidence bound, before qLogNEI chooses among them
    proxy_rows: int = 110  # that the multi-task process reads


def _standard(y: Floats) -> Floats:
    return (y - y.mean()) / (y.std() or 1.0)


class QLogNei(Peer):
    settings_type = BotorchSettings

    def inputs(self, evidence: Evidence) -> Floats:
        return pool_inputs(evidence)

    def model(self, evidence: Evidence, x: Floats) -> Model:
        return SingleTaskGP(torch.tensor(x), torch.tensor(evidence.target.y)[:, None])

    def suggest(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Points:
        torch.manual_seed(int(rng.integers(2**31)))
        with warnings.catch_warnings(action="ignore"):
            if evidence.domain.members is None:
                return self._in_space(evidence, count)
            return self._in_pool(evidence, evidence.domain.members, count)

    def _acquisition(self, evidence: Evidence, x: Floats) -> qLogNoisyExpectedImprovement:
        model = self.model(evidence, x)
        try:
            options = {"options": {"maxiter": self.settings.iterations}}
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs=options)
        except ModelFittingError:
            model.eval()  # with the prior's modes
        sampler = SobolQMCNormalSampler(torch.Size([self.settings.samples]))
        return qLogNoisyExpectedImprovement(model, torch.tensor(x), sampler=sampler, prune_baseline=True)

    def _in_space(self, evidence: Evidence, count: int) -> Points:
        bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, evidence.domain.dims)
        best, _ = optimize_acqf(
            self._acquisition(evidence, evidence.target.points.x),
            bounds,
            q=count,
            num_restarts=self.settings.restarts,
            raw_samples=self.settings.raw_samples,
            options={"maxiter": self.settings.iterations},
        )
        return snapped(evidence, best.numpy())

    def _in_pool(self, evidence: Evidence, members: Points, count: int) -> Points:
        inputs = self.inputs(evidence)
        acquisition = self._acquisition(evidence, inputs[evidence.target.points.member])
        choices = torch.tensor(inputs[evidence.domain.untaken_members(evidence.taken)])
        if len(choices) > self.settings.shortlist:
            with torch.no_grad():
                beliefs: list[Any] = [acquisition.model.posterior(some) for some in choices.split(256)]
                bound = torch.cat([belief.mean + 2 * belief.variance.sqrt() for belief in beliefs])
            choices = choices[highest(bound[:, 0].numpy(), self.settings.shortlist)]
        best, _ = optimize_acqf_discrete(acquisition, min(count, len(choices)), choices)
        return nearest_open(evidence, inputs, best.numpy())


class MultiTask(QLogNei):
    """The target is task 0, and each proxy another."""

    def inputs(self, evidence: Evidence) -> Floats:
        assert evidence.domain.members is not None
        return evidence.domain.members.x

    def model(self, evidence: Evidence, x: Floats) -> Model:
        if not evidence.proxies:
            return super().model(evidence, x)
        parts = [np.c_[x, np.zeros(len(x)), _standard(evidence.target.y)]]
        for task, proxy in enumerate(evidence.proxies, 1):
            paired = np.flatnonzero(~np.isnan(Lookup(evidence.target)(proxy.points)))[:20]
            rows = np.union1d(subsample_keeping_worst(proxy.y, self.settings.proxy_rows), paired)
            parts.append(np.c_[proxy.points.x[rows], np.full(len(rows), task), _standard(proxy.y[rows])])
        data = torch.tensor(np.concatenate(parts))
        return MultiTaskGP(data[:, :-1], data[:, -1:], task_feature=-1, output_tasks=[0])
