"""Synthetic targets with rare failures in several modes, and proxies that are wrong in known ways.

Everything is a deterministic function of the scenario, a row of x (n, d) in the unit cube.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from orchestrator.scenarios.domain import Floats

Field = Callable[[Floats], Floats]
Shape = Literal["bumps", "waves", "corners", "ridges"]
Flaw = Literal["good", "biased", "blind", "noise", "reversed"]

MODES = 3
RATE = 0.01


def ripple(dims: int, length: float, rng: np.random.Generator) -> Field:
    """A random field of unit variance. With a tiny length it is noise that a scenario always repeats."""
    frequencies, phases = rng.normal(0, 1 / length, (dims, 24)), rng.uniform(0, 2 * np.pi, 24)
    return lambda x: np.cos(x @ frequencies + phases).sum(1) / np.sqrt(12)


def _nearness(shape: Shape, dims: int, rng: np.random.Generator) -> Field:
    """Rises towards one mode. It depends on three dimensions, or on all in a ridge or a space of four."""
    used = rng.permutation(dims)[: dims if dims <= 4 or shape == "ridges" else 3]
    if shape == "bumps":
        centre, widths = rng.uniform(0.15, 0.85, len(used)), np.exp(rng.normal(0, 0.4, len(used)))
        return lambda x: -np.linalg.norm((x[:, used] - centre) / widths, axis=1)
    if shape == "corners":
        normals = np.diag(rng.choice([-1, 1], len(used))) + rng.normal(0, 0.3, (len(used), len(used)))
        return lambda x: ((x[:, used] - 0.5) @ normals).min(1)
    if shape == "ridges":
        along, across = np.linalg.qr(rng.normal(size=(len(used), 2)))[0].T
        return lambda x: (
            (u := x[:, used] - 0.5) @ along - 2 * np.abs(u @ across - 0.15 * np.sin(6 * u @ along))
        )
    wave = ripple(len(used), 0.4, rng)
    return lambda x: wave(x[:, used])


def embed(latent: Floats, dims: int, rng: np.random.Generator) -> Floats:
    """(n, dims): a curved, noisy image of latent (n, k), as an encoder might give."""
    weights = rng.normal(0, 3 / np.sqrt(latent.shape[1]), (latent.shape[1], dims))
    return np.tanh((latent - 0.5) @ weights + rng.normal(0, 0.5, dims)) + rng.normal(
        0, 0.1, (len(latent), dims)
    )


class Landscape:
    """Three modes over a gentle background. A `RATE` of `sample` scores 1 or more, and fails."""

    def __init__(self, shape: Shape, flaw: Flaw, sample: Floats, seed: int) -> None:
        rng = np.random.default_rng(seed)
        dims = sample.shape[1]
        self._flaw = flaw
        self._modes = [_nearness(shape, dims, rng) for _ in range(MODES)]
        # Each mode gets the same share of the failures, and fades over the nearest tenth of the scenarios.
        self._edges = [np.quantile(mode(sample), [0.9, 1 - RATE / MODES]) for mode in self._modes]
        self._background, self._drift = (ripple(dims, 0.3 * np.sqrt(dims), rng) for _ in range(2))
        self._target_noise, self._proxy_noise = (ripple(dims, 1e-4, rng) for _ in range(2))
        self._shift = rng.normal(0, 0.04, dims)
        self._threshold = 1.0
        self._threshold = float(np.quantile(self.target(sample), 1 - RATE))

    def _signal(self, x: Floats, modes: int = MODES) -> Floats:
        heights = [
            np.logaddexp(0, 2.5 * (mode(x) - far) / (edge - far) - 1) / np.logaddexp(0, 1.5)
            for mode, (far, edge) in zip(self._modes[:modes], self._edges, strict=False)
        ]
        return np.max(heights, axis=0) + 0.08 * self._background(x)

    def target(self, x: Floats) -> Floats:
        return (self._signal(x) + 0.04 * self._target_noise(x)) / self._threshold

    def proxy(self, x: Floats) -> Floats:
        noise = self._proxy_noise(x)
        match self._flaw:
            case "good":
                score = self._signal(x) + 0.05 * self._drift(x) + 0.06 * noise
            case "biased":
                score = 0.7 * self._signal(x + self._shift) + 0.15 * self._drift(x) + 0.04 * noise
            case "blind":
                score = self._signal(x, MODES - 1) + 0.05 * self._drift(x) + 0.06 * noise
            case "noise":
                score = 0.3 + 0.3 * noise
            case "reversed":
                score = 1.2 - self._signal(x) + 0.06 * noise
        return score / self._threshold
