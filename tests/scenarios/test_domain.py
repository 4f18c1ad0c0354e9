import numpy as np

from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space


class Weighted(Space):
    weights = np.array([0.7, 0.0, 0.2, 0.1])


def test_without_a_distribution_the_sample_is_the_spread():
    space = Space({"x": Parameter(low=0, high=1)})
    assert not space.has_distribution
    sample, spread = (
        space.sample(100, np.random.default_rng(0)),
        space.draw(100, np.random.default_rng(0), even=True),
    )
    assert np.array_equal(sample.x, spread.x)


def test_a_sample_repeats_each_member_as_often_as_it_occurs():
    space = Weighted({"road": Parameter(choices=list("abcd"))})
    assert space.has_distribution
    counts = np.bincount(space.sample(5000, np.random.default_rng(0)).member)
    assert np.abs(counts - [3500, 0, 1000, 500]).max() <= 3 and counts[1] == 0
