"""Guesses at how the target relates to the scenario and the proxies: the hyperparameters of a process."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtr, softmax

from orchestrator.domain import Domain, Floats, Ints
from orchestrator.surrogates.kernels import matern

_SCALARS = 11
_OFFSET_VARIANCE = 0.25
_TRUST = 0.8
_USELESS, _REVERSED = 0.2, 0.08  # prior chances for the proxies


@dataclass(frozen=True)
class Hypotheses:
    """h of them. Each reads the proxies' signals as one number g = signals · mix."""

    mix: Floats  # (h, p, 3)
    trust: Floats  # (h,): the prior mean is trust · g
    linear: Floats  # (h,): the variances of the kernel's terms: linear in g,
    curved: Floats  # RBF in g,
    spatial: Floats  # Matérn in x,
    joint: Floats  # and the product of the last two
    noise: Floats
    g_length: Floats  # (h,)
    x_weights: Floats  # (h, d): inverse squared lengths

    def __getitem__(self, rows: Ints | slice) -> "Hypotheses":
        return Hypotheses(*(getattr(self, field.name)[rows] for field in fields(self)))

    def join(self, other: "Hypotheses") -> "Hypotheses":
        return Hypotheses(*(np.r_[getattr(self, f.name), getattr(other, f.name)] for f in fields(self)))

    def covariance(self, squared: np.ndarray, g: np.ndarray, other_g: np.ndarray) -> Floats:
        """From weighted squared distances in x and both ends' g. All have h as their first axis."""
        linear, curved, spatial, joint, length = (
            value.astype(squared.dtype).reshape(-1, *[1] * (squared.ndim - 1))
            for value in (self.linear, self.curved, self.spatial, self.joint, self.g_length)
        )
        near_x = matern(squared)
        near_g = g / length - other_g / length
        near_g *= near_g
        near_g *= -0.5
        out = joint * near_x
        out += curved
        out *= np.exp(near_g, out=near_g)
        near_x *= spatial
        out += near_x
        out += linear * g * other_g
        out += _OFFSET_VARIANCE
        return out


class Prior:
    """Maps standard normal vectors to hypotheses, so that a search over them is a walk among such vectors."""

    def __init__(self, domain: Domain, proxy_lengths: list[Floats]) -> None:
        self._proxies = len(proxy_lengths)
        self._feature_of = np.zeros(domain.dims, dtype=int)
        for place, feature in enumerate(domain.features):
            self._feature_of[feature.columns] = place
        members = domain.members
        if members is None:
            self._variances = np.full(domain.dims, 1 / 12)
        else:
            self._variances = members.x[:: -(-len(members) // 2000)].var(0) + 1e-9
        relevance = np.mean([lengths**-2.0 for lengths in proxy_lengths] or [np.ones(domain.dims)], axis=0)
        self._log_relevance = np.log(relevance)
        self.size = _SCALARS + 3 * self._proxies + len(domain.features)

    def normalised(self, weights: Floats) -> Floats:
        """Weights (..., d) under which two random scenarios lie 1 apart, whatever the dimension."""
        return weights / (2 * weights @ self._variances)[..., None]

    def __call__(self, normals: Floats) -> Hypotheses:
        """From normals (h, size)."""
        scalars, by_signal, by_feature = np.split(normals, [_SCALARS, _SCALARS + 3 * self._proxies], axis=1)
        use, trust, linear, curved, spatial, joint, noise, g_length, x_length, uneven, borrow = scalars.T
        on = (ndtr(use) > _USELESS) & (self._proxies > 0)
        mix = by_signal.reshape(len(normals), self._proxies, 3)
        if self._proxies:
            mix = softmax(1.5 * mix, axis=(1, 2))
        # Some features matter more than others, and those that matter to a proxy are likely to.
        logs = (2 * ndtr(uneven))[:, None] * by_feature[:, self._feature_of]
        logs += (on * np.clip(0.5 + 0.6 * borrow, 0, 1))[:, None] * self._log_relevance
        length = 0.7 * np.exp(0.7 * x_length)
        return Hypotheses(
            mix=mix * on[:, None, None],
            trust=np.where(ndtr(trust) < _REVERSED, -_TRUST, _TRUST + 0.25 * trust),
            linear=0.1 * np.exp(linear),
            curved=on * 0.1 * np.exp(1.2 * curved),
            spatial=np.where(on, 0.4 * np.exp(1.2 * spatial), np.exp(0.5 * spatial)),
            joint=on * 0.1 * np.exp(1.2 * joint),
            noise=1e-3 + 0.03 * np.exp(1.5 * noise),
            g_length=1.2 * np.exp(0.5 * g_length),
            x_weights=self.normalised(softmax(logs, axis=1)) / length[:, None] ** 2,
        )

    def with_lengths(self, normals: Floats, lengths: Floats, rng: np.random.Generator) -> Floats:
        """The normals (h, size), changed so that the features matter about as lengths (d,) say."""
        logs = np.bincount(self._feature_of, -2 * np.log(lengths)) / np.bincount(self._feature_of)
        count, uneven = len(normals), 1.0
        by_feature = rng.uniform(0.5, 1, (count, 1)) * (logs - logs.mean()) / (2 * ndtr(uneven))
        changed = normals.copy()
        changed[:, _SCALARS - 2 : _SCALARS] = np.c_[np.full(count, uneven), rng.normal(-0.5, 0.7, count)]
        changed[:, -len(logs) :] = rng.normal(by_feature, 0.3)
        return changed

    def proxies_alone(self, count: int, rng: np.random.Generator) -> Hypotheses:
        """Hypotheses under which the target is a noisy function of the proxies, wherever the scenario is."""
        normals = rng.standard_normal((count, self.size))
        normals[:, 0] = np.inf
        noise = 0.2 * np.exp(1.2 * rng.standard_normal(count))
        return replace(self(normals), spatial=np.full(count, 0.01), joint=np.zeros(count), noise=noise)
