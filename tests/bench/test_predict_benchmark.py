"""`python -m benchmarks.predict`, and the problems behind it."""

import numpy as np
import pytest

from benchmarks import closed_loop, go1, predict


@pytest.mark.parametrize("problem", closed_loop.HELD_OUT, ids=lambda problem: problem.name)
def test_a_held_out_problem_has_a_good_proxy_a_noisy_target_and_an_idle_parameter(problem):
    facts = closed_loop.agreement(problem, 4000)
    assert 0.05 < facts["failing"] < 0.3 and 0.9 < facts["fails again"] < 1
    assert 0.7 < facts["recall"] < 0.97 and 0.7 < facts["precision"] < 0.97
    columns = problem.draw(20, np.random.default_rng(0))
    idle, metric = list(problem.space)[-1], problem.score.metric
    assert (
        problem.proxy(columns | {idle: columns[idle][::-1]})[metric] == problem.proxy(columns)[metric]
    ).all()


def test_the_measures_on_chances_whose_errors_are_known():
    chances, failed = np.repeat([0.0, 0.25, 1.0], [100, 99, 1]), np.zeros(200, dtype=bool)
    failed[:10] = True
    first, second = predict.judge(chances, failed), predict.judge(failed.astype(float), failed)
    assert (first["recall"], first["precision"], second["recall"], second["precision"]) == (0, 0, 1, 1)
    assert predict.pooled([first, {"recall": 0.0}]) == pytest.approx(
        # The one scenario at 1.0 is too few to count for the largest gap.
        {"recall": 0, "precision": 0, "calibration error": 35.75 / 200, "largest gap": 0.25, "no model": 1}
    )


def test_the_bad_proxies_are_bad():
    problem = closed_loop.PROBLEMS["stop"]
    columns = problem.draw(2000, np.random.default_rng(0))
    good, reversed_ = (predict.proxy_of(problem, kind)(columns)["least_gap"] for kind in ("good", "reversed"))
    useless = predict.proxy_of(problem, "useless")(columns, np.arange(2000))["least_gap"]
    assert np.corrcoef([good, reversed_, useless])[0] == pytest.approx([1, -1, 0], abs=0.07)


def test_it_resumes_and_plots(tmp_path, capsys):
    arguments = "--problem stop --proxy good none --proxy-runs 300 --seeds 1 --jobs 1".split()  # noqa: SIM905
    said = []
    for _ in range(2):
        predict.main([*arguments, "--out", str(tmp_path), "--plot", str(tmp_path / "plot.png")])
        said.append(capsys.readouterr())
    assert "2 of 2" in said[0].err and "0 of 2" in said[1].err and said[0].out == said[1].out
    good = next(line.split("|") for line in said[0].out.splitlines() if " good " in line)
    assert float(good[4]) > 0.3 and float(good[5]) > 0.3
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_scale_is_measured_in_a_real_folder(capsys):
    predict.scale(closed_loop.PROBLEMS["stop"], 300, 50)
    assert "predict on 50 scenarios" in capsys.readouterr().out


def test_the_go1_walks_and_its_table_is_of_this_target(shared_data):
    problem = go1.go1_problem(shared_data)
    nominal = {name: parameter.nominal for name, parameter in go1.SPACE.items()}
    assert problem.systems["proxy"](nominal)["tracking_error"] < 0.1
    scenarios, tabulated = (
        problem.loaded.domain.scenarios(problem.fresh.points[:9]),
        problem.fresh.values[:, 0],
    )
    again = [problem.systems["target"](each, seed)["tracking_error"] for seed, each in enumerate(scenarios)]
    assert np.median(np.abs(again - tabulated[:9])) < 0.02  # contacts magnify another machine's rounding
    assert len(tabulated) == 2000 and 0.05 < go1.SCORE.fails(tabulated).mean() < 0.3
