"""The emulator of a proxy with many runs: a few small networks, trained in torch and read with NumPy.

They train in stages, on the proxy's first 512 runs, its first 1,024 and so on. Each starts from the stage a quarter of
its size. So the weights are a function of the runs alone, and a stage that is remembered only saves time.
"""

import hashlib
import io
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

from orchestrator.model.device import device_name, training
from orchestrator.model.evidence import Cache, Results
from orchestrator.model.warp import Warp
from orchestrator.scenarios.domain import Floats, Ints, Points

FIRST_STAGE = 512  # runs
MEMBERS = 4  # each leaves out a different quarter of the runs, for cross-validation
LOGIT = 4.0  # the log-odds of failure for each unit of output, where the proxy gives verdicts
_HIDDEN = (32, 32, 32)
_STEPS, _RATE, _DECAY = 600, 0.02, 0.03  # of AdamW, in each stage
_BATCH_SIZES = 128, 512
_NEAREST = 0.03  # the share of runs nearest to the edge, whose weights are about equal
_ROWS_AT_ONCE, _REMEMBERED = 2048, 256


def left_out_by(points: Points) -> Ints:
    """The member (m,) that never trains on each scenario."""
    return (points.identities() % np.uint64(MEMBERS)).astype(np.int64)


def _inputs(x: Floats) -> np.ndarray:
    return ((x - 0.5) * 12**0.5).astype(np.float32)


@dataclass(frozen=True)
class Networks:
    layers: list[np.ndarray]  # (MEMBERS, inputs + 1, outputs), whose last row is the bias

    @staticmethod
    def untrained(dims: int) -> "Networks":
        rng = np.random.default_rng(0)
        shapes = [(MEMBERS, inputs + 1, outputs) for inputs, outputs in pairwise((dims, *_HIDDEN, 1))]
        return Networks([rng.normal(0, shape[1] ** -0.5, shape).astype(np.float32) for shape in shapes])

    def __call__(self, x: Floats, *, slopes: bool = False) -> tuple[Floats, Floats]:
        """Each member's output (MEMBERS, m) and, with `slopes`, the gradient (m, d) of their mean."""
        outputs, gradient = np.empty((MEMBERS, len(x))), np.zeros(x.shape if slopes else 0)
        *hidden, last = self.layers
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows, derivatives = slice(start, start + _ROWS_AT_ONCE), []
            values = _inputs(x[rows])
            for layer in hidden:
                values = values @ layer[:, :-1] + layer[:, -1:]
                gate = 0.5 + 0.5 * np.tanh(0.5 * values)
                values *= gate
                if slopes:
                    derivatives.append(gate + values * (1 - gate))
            outputs[:, rows] = (values @ last[:, :-1] + last[:, -1:])[..., 0]
            if slopes:
                back = last[:, :-1].swapaxes(1, 2)
                for layer, derivative in zip(hidden[::-1], derivatives[::-1], strict=True):
                    back = (back * derivative) @ layer[:, :-1].swapaxes(1, 2)
                gradient[rows] = back.mean(0) * 12**0.5
        return outputs, gradient

    def edge_weights(self, x: Floats) -> Floats:
        """How much each scenario (m,) counts: most where the networks expect a result near the edge of failure."""
        ranks = np.abs(self(x)[0].mean(0)).argsort(kind="stable").argsort(kind="stable")
        return np.asarray(1 / (ranks / len(x) + _NEAREST))

    def to_bytes(self) -> bytes:
        """The weights, and their SHA-256."""
        weights = b"".join(layer.astype("<f4").tobytes() for layer in self.layers)
        return weights + hashlib.sha256(weights).digest()

    def with_bytes(self, saved: bytes) -> "Networks | None":
        """Networks of this shape with saved weights. None if those are damaged."""
        weights, digest = saved[:-32], saved[-32:]
        if len(saved) != len(self.to_bytes()) or hashlib.sha256(weights).digest() != digest:
            return None
        file = io.BytesIO(weights)
        return Networks([np.frombuffer(file.read(a.nbytes), "<f4").reshape(a.shape) for a in self.layers])


def whole_stage(runs: int) -> int:
    """The size of the largest stage that so many runs fill."""
    return FIRST_STAGE << (runs // FIRST_STAGE).bit_length() - 1


_remembered: dict[str, Networks] = {}


def trained(results: Results, runs: int, threshold: float, cache: Cache | None) -> Networks:
    """On the first `runs` results, as warped by `Warp.of` those."""
    points, y = results.points[:runs], results.y[:runs]
    digest = hashlib.sha256(
        repr((threshold, _HIDDEN, _STEPS, _RATE, _DECAY, _BATCH_SIZES, _NEAREST)).encode()
    )
    for array in (points.x, points.member, y):
        digest.update(np.ascontiguousarray(array).data)
    if (key := digest.hexdigest()[:32]) in _remembered:
        return _remembered[key]
    start, whole = Networks.untrained(points.x.shape[1]), runs == whole_stage(runs)
    networks = None if cache is None else start.with_bytes(cache.get(key))
    if networks is None:
        weights = np.ones(runs)
        if runs > FIRST_STAGE:
            start = trained(
                results, max(runs // 4, FIRST_STAGE) if whole else whole_stage(runs), threshold, cache
            )
            weights = start.edge_weights(points.x)
        warp = Warp.of(y, threshold)
        networks = _train(start, points, warp(y), weights, verdicts=warp.verdicts)
        if cache is not None:
            cache.put(key, networks.to_bytes())
    if len(_remembered) == _REMEMBERED:
        _remembered.clear()
    return _remembered.setdefault(key, networks)


@training()
def _train(start: Networks, points: Points, z: Floats, weights: Floats, *, verdicts: bool) -> Networks:
    import torch
    from torch.nn import functional

    device, rng = device_name(), np.random.default_rng(len(z))
    size = int(np.clip(len(z) // 16, *_BATCH_SIZES))
    shares = (weights * (left_out_by(points) != member) + 1e-12 for member in range(MEMBERS))
    drawn = np.stack([rng.choice(len(z), (_STEPS, size), p=share / share.sum()) for share in shares], axis=1)
    x, targets, batches = (
        torch.as_tensor(array, device=device) for array in (_inputs(points.x), z.astype(np.float32), drawn)
    )
    parts = [(layer[:, :-1], layer[:, -1:]) for layer in start.layers]
    layers = [[torch.tensor(part, device=device, requires_grad=True) for part in layer] for layer in parts]
    optimiser = torch.optim.AdamW(
        [part for layer in layers for part in layer], betas=(0.9, 0.99), weight_decay=_DECAY, fused=True
    )
    for step, batch in enumerate(batches):
        optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 20, 1 - step / _STEPS)
        values = x[batch]
        for depth, (weight, bias) in enumerate(layers):
            values = torch.baddbmm(bias, functional.silu(values) if depth else values, weight)
        if verdicts:
            loss = functional.softplus(-LOGIT * values[..., 0] * targets[batch]).mean()
        else:
            loss = functional.smooth_l1_loss(values[..., 0], targets[batch], beta=0.1)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return Networks([torch.cat(layer, dim=1).detach().cpu().numpy() for layer in layers])


def expected_verdict(output: Floats) -> Floats:
    """From −1 for a sure pass to 1 for a sure failure."""
    return np.asarray(2 * expit(LOGIT * output) - 1)
