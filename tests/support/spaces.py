"""Spaces, written as in a campaign file."""

import numpy as np

from orchestrator.scenarios.domain import Points
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space

UNIT = {"low": 0, "high": 1}


def rng(seed=0):
    return np.random.default_rng(seed)


def space_of(parameters, *constraints):
    return Space({name: Parameter(**keys) for name, keys in parameters.items()}, constraints)


def drawn(space, count, rng):
    """Scenarios from each way that a campaign gets them."""
    snapped, valid = space.snap(rng.random((count, space.dims)))
    return Points.join(
        [space.draw(count, rng, even=True), space.draw(count, rng), space.sample(count, rng), snapped[valid]]
    )
