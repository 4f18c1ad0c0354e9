"""The paper's KITTI table, on its own data: `python -m benchmarks.kitti --data DIR [--seeds 20]`. It is resumable."""

import argparse
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import suite
from orchestrator.bench.problem import Problem
from orchestrator.bench.scores import Standings
from orchestrator.bench.summary import markdown, with_margin
from orchestrator.bench.tournament import Entry, Tournament
from orchestrator.bench.trial import Contender

RUNS, SEVERE = 85, 0.7
AS_THEIR_SCRIPTS = {"pick": "worst", "dropout": 0.05}
# Each column of the paper's table: our settings of `scout`; and its utility, two positive shares and coverage.
COLUMNS = {
    "Full": ({}, (0.38, 0.24, 0.03, 0.78)),
    "Greedy": ({"pick": "greedy"}, (0.38, 0.22, 0.01, 0.58)),
    "β=0 (n+k)": ({"estimate": "surrogate-n+k"}, (0.36, 0.14, 0.02, 0.79)),
    "β=0": ({"estimate": "surrogate"}, (0.36, 0.17, 0.01, 0.72)),
    "MI": ({"estimate": "none"}, (0.32, 0.11, 0.02, 0.91)),
    "−MI-C": ({"mi": False}, (0.40, 0.30, 0.02, 0.60)),
    "−MI-G": ({"mi": False, "pick": "greedy"}, (0.41, 0.32, 0.01, 0.48)),
}
CONTENDERS = [
    *(Contender(label, "scout", AS_THEIR_SCRIPTS | settings) for label, (settings, _) in COLUMNS.items()),
    *map(Contender.parse, ("random", "proxy-top", "fused")),
]


def kitti(data: Path) -> Problem:
    problem = suite.table((data / "paired/kitti.csv").resolve(), *suite.PUBLIC_TABLES["kitti"], runs=RUNS)
    return replace(problem, severities=(SEVERE,))


def row(standings: Standings, label: str) -> list[str]:
    shares = np.array([score.positives for score in standings.scores[label].values()])
    ours = [standings.finals(label, "average"), *shares.T, standings.finals(label, "coverage")]
    printed = [f" ({value:.2f})" for value in COLUMNS[label][1]] if label in COLUMNS else [""] * len(ours)
    return [label, *(with_margin(values, ".2f") + text for values, text in zip(ours, printed, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder that holds paired/.")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/kitti"))
    options = parser.parse_args()
    tournament = Tournament([partial(kitti, options.data)], options.out)
    entries = [Entry(0, contender, options.seeds) for contender in CONTENDERS]
    with closing(tournament.play(tournament.missing(entries), options.jobs)) as played:
        list(played)
    trials = {entry.contender.label: tournament.trials(entry) for entry in entries}
    standings = Standings.of(tournament.problems[0], trials, accuracy=False)
    headings = ["method", "utility", "positive at 0.5", f"positive at {SEVERE}", "coverage"]
    print(markdown([headings, *(row(standings, label) for label in trials)]))


if __name__ == "__main__":
    main()
