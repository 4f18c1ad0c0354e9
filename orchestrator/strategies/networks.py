"""The paper's surrogates: an MLP, and the same with Monte Carlo dropout.

All randomness comes from the NumPy generator that is given, and none from torch's global one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from orchestrator.model.device import device_name, training
from orchestrator.model.gp import location_and_scale
from orchestrator.scenarios.domain import Floats
from orchestrator.strategies.surrogates import Activation, Architecture, Surrogate

_MINIBATCH = 256
_PASSES = 16  # dropout passes behind a mean and a standard deviation
_ROWS_AT_ONCE = 2048
_MASK_ROWS = 4096

_ACTIVATIONS: dict[Activation, Callable[[int], nn.Module]] = {
    "tanh": lambda width: nn.Tanh(),
    "relu": lambda width: nn.ReLU(),
    "elu-ln": lambda width: nn.Sequential(nn.ELU(), nn.LayerNorm(width, elementwise_affine=False)),
}


class Network(nn.Module):
    """Dense layers of the given sizes. The caller supplies the dropout masks, so that it can repeat a pass."""

    def __init__(self, sizes: Sequence[int], activation: Activation, rng: np.random.Generator) -> None:
        super().__init__()
        *hidden, self.output = (_linear(inputs, outputs, rng) for inputs, outputs in pairwise(sizes))
        self.hidden = nn.ModuleList(
            nn.Sequential(layer, _ACTIVATIONS[activation](layer.out_features)) for layer in hidden
        )

    def forward(self, x: Tensor, masks: Sequence[Tensor] = ()) -> Tensor:
        """The output (m, 1) for x (m, d). `masks` is empty, or has one (m or 1, width) for each hidden layer."""
        for depth, layer in enumerate(self.hidden):
            x = layer(x) * masks[depth] if masks else layer(x)
        return self.output(x)


def _linear(inputs: int, outputs: int, rng: np.random.Generator) -> nn.Linear:
    """A layer with torch's usual initial values, uniform within ±1/√inputs, but drawn from `rng`."""
    values = rng.uniform(-1, 1, (inputs + 1, outputs)) / np.sqrt(inputs)
    layer = nn.Linear(inputs, outputs, device="meta")  # on this device it draws nothing
    layer.weight = nn.Parameter(torch.tensor(values[:-1].T.copy(), dtype=torch.float32))
    layer.bias = nn.Parameter(torch.tensor(values[-1], dtype=torch.float32))
    return layer


class Bnn(Surrogate):
    """An MLP with dropout after each hidden layer, left on when it predicts.

    An epoch is one Adam step on all the data, or on 256 rows of it where there are more.
    """

    @classmethod
    def _with_architecture(cls, architecture: Architecture) -> Callable[..., Surrogate]:
        return partial(cls, architecture=architecture)

    @torch.inference_mode(False)  # a caller's own model may have switched gradients off
    def __init__(
        self, x: Floats, y: Floats, rng: np.random.Generator, architecture: Architecture | None = None
    ) -> None:
        self._shape = architecture or Architecture()
        self._centre, self._scale = location_and_scale(y)
        # One scale for all columns keeps the geometry, and gives embeddings inputs of a useful size.
        self._origin, self._unit = x.mean(0), max(float(np.sqrt(x.var(0).mean())), 0.02)
        self._device = torch.device(device_name())
        sizes = (x.shape[1], *self._shape.hidden, 1)
        self._network = Network(sizes, self._shape.activation, rng).to(self._device)
        keep = 1 - self._shape.dropout
        # Drawing masks would cost more than the step they serve, so each pass takes a window of a store.
        self._mask_store = [
            self._tensor((rng.random((_MASK_ROWS + _ROWS_AT_ONCE, width), np.float32) < keep) / keep)
            for width in (self._shape.hidden if keep < 1 else ())
        ]
        self._pass_offsets = rng.integers(_MASK_ROWS, size=_PASSES if keep < 1 else 1).tolist()
        order = rng.permutation(len(y))
        targets = self._tensor((y[order, None] - self._centre) / self._scale)
        self._train(self._inputs(x[order]), targets, rng)

    @training()
    def _train(self, x: Tensor, y: Tensor, rng: np.random.Generator) -> None:
        optimiser = torch.optim.Adam(self._network.parameters(), self._shape.learning_rate, fused=True)
        pieces = -(-len(x) // _MINIBATCH)
        batches = list(zip(x.tensor_split(pieces), y.tensor_split(pieces), strict=True))
        for epoch, offset in enumerate(rng.integers(_MASK_ROWS, size=self._shape.epochs).tolist()):
            inputs, targets = batches[epoch % pieces]
            predicted = self._network(inputs, self._masks(offset, len(inputs)))
            optimiser.zero_grad()
            nn.functional.mse_loss(predicted, targets).backward()
            optimiser.step()

    def predict(self, x: Floats) -> tuple[Floats, Floats]:
        # Each pass is one thinned network for all rows, so a row's prediction doesn't depend on the others.
        passes = np.stack([self._run(x, offset, shared_mask=True) for offset in self._pass_offsets])
        return self._centre + self._scale * passes.mean(0), self._scale * passes.std(0)

    def mean(self, x: Floats) -> Floats:
        """One pass without dropout: the usual stand-in for the mean of many."""
        return self._centre + self._scale * self._run(x, None)

    def sample(self, x: Floats, rng: np.random.Generator) -> Floats:
        return self._centre + self._scale * self._run(x, int(rng.integers(_MASK_ROWS)))

    @torch.inference_mode(False)
    def gradient(self, x: Floats) -> Floats:
        slopes = []
        for inputs in self._chunks(x):
            total = self._network(inputs.requires_grad_()).sum()
            slopes.append(torch.autograd.grad(total, inputs)[0])
        return torch.cat(slopes).double().cpu().numpy() * self._scale / self._unit

    @torch.no_grad()
    def _run(self, x: Floats, offset: int | None, shared_mask: bool = False) -> Floats:
        outputs = []
        for inputs in self._chunks(x):
            masks = [] if offset is None else self._masks(offset, 1 if shared_mask else len(inputs))
            outputs.append(self._network(inputs, masks))
        return torch.cat(outputs)[:, 0].double().cpu().numpy()

    def _masks(self, offset: int, rows: int) -> list[Tensor]:
        return [store[offset : offset + rows] for store in self._mask_store]

    def _chunks(self, x: Floats) -> Iterator[Tensor]:
        for start in range(0, max(len(x), 1), _ROWS_AT_ONCE):
            yield self._inputs(x[start : start + _ROWS_AT_ONCE])

    def _inputs(self, x: Floats) -> Tensor:
        return self._tensor((x - self._origin) / self._unit)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self._device)


class Mlp(Bnn):
    """The same network without dropout. It claims no uncertainty."""

    def __init__(
        self, x: Floats, y: Floats, rng: np.random.Generator, architecture: Architecture | None = None
    ) -> None:
        super().__init__(x, y, rng, replace(architecture or Architecture(), dropout=0.0))
