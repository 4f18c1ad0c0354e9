"""What `changeover` saves and costs, with nine set-ups and 48 target runs.

python -m benchmarks.changeover [--half held-out] [--seeds 20]
"""

import argparse
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import suite
from benchmarks.causes import Blob, Category, Cause, Corner, Flaws, Number, Planted, Score, Slope
from orchestrator.bench.problem import Fresh, Problem
from orchestrator.bench.scores import AccountJudge
from orchestrator.bench.summary import known_mean, markdown
from orchestrator.bench.trial import StatedRule
from orchestrator.driver.simulate import simulate
from orchestrator.modes.campaign_findings import CampaignFindings

SECONDS = {"payload": 600, "surface": 900}
SPACE = {
    "payload": Category(["none", "half", "full"], "none"),
    "surface": Category(["dry", "wet", "gravel"], "dry"),
    "speed": Number(0.2, 2, 0.8, "m/s"),
    "slope": Number(-15, 15, 0, "°"),
    "turn": Number(0, 1.5, 0.2, "rad/s"),
}
_SLIP = Score("slip", "above", 0.3)


def _planted(name: str, causes: list[Cause], flaws: Flaws, score: Score = _SLIP) -> Planted:
    return Planted(name, SPACE, causes, score, flaws, target_runs=48, proxy_runs=400, noise=0.05)


HALVES = {
    "tuning": [
        _planted(
            "walker",
            [
                Cause("slides", Slope({"speed": 1, "turn": 0.6, "surface=wet": 0.4}), 0.12),
                Cause("stalls", Slope({"slope": 1}), 0.05, only="payload=full"),
            ],
            Flaws(bias=-0.3, shift=0.04, drift=0.2),
        )
    ],
    "held-out": [
        _planted(
            "rover",
            [
                Cause(
                    "tips",
                    Slope({"turn": 1, "slope": -0.5, "payload=full": 0.35, "payload=half": 0.15}),
                    0.14,
                ),
                Cause("digs_in", Corner({"speed": -1, "slope": 1.2}), 0.04, only="surface=gravel"),
            ],
            Flaws(gain=0.8, bias=-0.2, shift=0.05, drift=0.2),
        ),
        _planted(
            "cart",
            [
                Cause(
                    "skids",
                    Slope({"speed": 1, "slope": -0.6, "surface=wet": 0.3, "surface=gravel": 0.2}),
                    0.15,
                ),
                Cause("sways", Blob({"speed": (0.4, 1), "turn": (0.8, 1)}), 0.04, only="payload=half"),
            ],
            Flaws(bias=-0.2, drift=0.15, blind_to=["sways"]),
        ),
    ],
}


def play(problem: Planted, seed: int, *, saving: bool) -> list[float]:
    """The changes of set-up, their hours, and the rules' recall and precision."""
    table = problem.campaign() | {"seed": seed}
    table["target"]["python"] = table["proxy"]["python"] = "changeover.py:HALVES"  # `systems` stand in
    for name, seconds in SECONDS.items() if saving else ():
        table["space"][name]["changeover"] = seconds
    loaded, rng = suite.campaign_of(table), np.random.default_rng(1)
    snapshot = simulate(loaded, systems={"target": problem.target, "proxy": problem.proxy})
    made = [snapshot.state.runs[run_id].scenario for run_id in snapshot.state.results]
    changes = [
        sum(seconds * (a[name] != b[name]) for name, seconds in SECONDS.items()) for a, b in pairwise(made)
    ]
    columns = problem.draw(20_000, rng)
    fresh = Fresh(loaded.domain.encode(columns), problem.target_results(columns, rng)[0][:, None])
    score = AccountJudge(Problem(loaded), fresh).score_rules(
        list(map(StatedRule.of, CampaignFindings(snapshot).modes))
    )
    return [np.count_nonzero(changes), sum(changes) / 3600, score.recall, score.precision]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--half", choices=HALVES, default="tuning")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    rows = [["problem", "`changeover`", "changeovers", "hours", "recall", "precision", "most changeovers"]]
    for problem in HALVES[options.half]:
        for saving in (False, True):
            with threadpool_limits(1):
                figures = np.array([play(problem, seed, saving=saving) for seed in range(options.seeds)])
            means = (
                known_mean(c.tolist(), f)
                for c, f in zip(figures.T, (".1f", ".1f", ".3f", ".3f"), strict=True)
            )
            rows.append([problem.name, "yes" if saving else "no", *means, f"{figures[:, 0].max():.0f}"])
    print(markdown(rows))


if __name__ == "__main__":
    main()
