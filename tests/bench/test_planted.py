"""The planted problems are what they claim to be."""

import numpy as np
import pytest

from benchmarks.planted import PROBLEMS

each_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def draws(problem, count=40_000, seed=1):
    return problem.draw(count, np.random.default_rng(seed))


def target(problem, columns):
    return problem.target_results(columns, np.random.default_rng(2))


@each_problem
def test_each_cause_has_its_share_and_mostly_a_region_of_its_own(problem):
    columns = draws(problem)
    regions = problem.regions(columns)
    causes_present = np.sum(list(regions.values()), axis=0)
    for cause in problem.causes:
        assert regions[cause.name].mean() == pytest.approx(cause.share, rel=0.25)
        assert (causes_present[regions[cause.name]] == 1).mean() > 0.5
    values, kinds = target(problem, columns)
    fails = problem.score.fails(values)
    wrong = (fails != (causes_present > 0)).mean()
    assert 0 < wrong < 0.1 if problem.noise else wrong == 0
    assert ((kinds != "") == (fails & problem.reports_kind)).all()


@each_problem
def test_the_nominal_scenario_passes_and_only_idle_parameters_do_nothing(problem):
    nominal = [problem.target(problem.nominal, seed)[problem.score.metric] for seed in range(20)]
    assert not problem.score.fails(np.array(nominal)).any()
    columns, others = draws(problem, 2000), draws(problem, 2000, seed=3)
    values = target(problem, columns)[0]
    idle = [n for n in problem.space if (target(problem, columns | {n: others[n]})[0] == values).all()]
    assert idle == problem.idle


@each_problem
def test_the_proxy_has_the_flaws_that_it_claims(problem):
    columns = draws(problem)
    proxy = problem.proxy_results(columns)[0]
    correlation = np.corrcoef(proxy, target(problem, columns)[0])[0, 1]
    if problem.flaws.gain:
        assert correlation * np.sign(problem.flaws.gain) > 0.5
    else:
        assert abs(correlation) < 0.2
    for name in problem.flaws.blind_to:
        assert problem.score.fails(proxy)[problem.regions(columns)[name]].mean() < 0.5
    first = {name: values[0].item() for name, values in columns.items()}
    assert problem.proxy(first)[problem.score.metric] == pytest.approx(proxy[0])
