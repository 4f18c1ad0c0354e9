"""The tables of docs/reproducing.md: the paper's tasks, and its printed figures beside ours."""

from collections.abc import Mapping

import numpy as np

from benchmarks.contenders import FROM_EACH_SIZE
from benchmarks.suite import INITIAL_SIZES, PAPER_TASKS, failures_in_normal_light
from orchestrator.bench.problem import Problem
from orchestrator.bench.scores import Standings
from orchestrator.bench.summary import markdown, with_margin
from orchestrator.bench.trial import Trial

# As the paper prints them: positive samples at each of a task's levels...
_POSITIVE = {
    "driving": {
        "random": "0.23 / 0.22 / 0.21",
        "bnn-c": "0.25 / 0.24 / 0.21",
        "bams": "0.28 / 0.27 / 0.25",
        "bnn-cv": "0.27 / 0.26 / 0.22",
        "scout": "0.33 / 0.32 / 0.29",
        "β=0": "0.35 / – / –",
    },
    "quadruped": {"bams": "0.5 / 0.3 / 0.0", "scout": "0.6 / 0.3 / 0.2"},
}
# ...and average, coverage and positive samples by the initial set's size.
_BY_SIZE = {5: (1.09, 0.58, 0.27), 10: (1.16, 0.48, 0.25), 20: (1.06, 0.75, 0.26), 50: (0.99, 1.10, 0.30)}


def in_normal_light(problem: Problem, trials: Mapping[str, Mapping[int, Trial]]) -> dict[str, str]:
    """For each method on the manipulation task, the failures that dim light doesn't explain."""
    return {
        label: with_margin(np.array([failures_in_normal_light(problem, trial) for trial in by_seed.values()]))
        for label, by_seed in trials.items()
        if by_seed
    }


def _task(standings: Standings, more: Mapping[str, Mapping[str, str]]) -> str:
    """`more` has further columns, each by its heading and then by method."""
    failure = standings.yardstick.failure
    levels = " / ".join(f"{failure.value_at(level):.4g}" for level in standings.yardstick.levels)
    rows = [["method", "seeds", "failures", "cells", "coverage", "average", f"positive at {levels}", *more]]
    for label, by_seed in standings.scores.items():
        shares = np.mean([score.positives for score in by_seed.values()], axis=0)
        rows.append(
            [
                label,
                str(len(by_seed)),
                *(with_margin(standings.finals(label, measure)) for measure in ("failures", "cells")),
                with_margin(standings.finals(label, "coverage"), ".2f"),
                f"{standings.finals(label, 'average').mean():.2f}",
                " / ".join(f"{share:.2f}" for share in shares),
                *(column.get(label, "") for column in more.values()),
            ]
        )
    return markdown(rows)


def _initial_sizes(by_size: Mapping[int, Standings]) -> str:
    rows = [["method", "initial", "seeds", "average", "coverage", "positive", "failures in the last 100"]]
    rows += [
        ["the paper", str(size), "4", *(f"{value:.2f}" for value in printed), ""]
        for size, printed in _BY_SIZE.items()
    ]
    for label in (contender.label for contender in FROM_EACH_SIZE):
        for size, one in by_size.items():
            if label not in one.scores:
                continue
            found = one.curves(label, "failures")
            measures = (
                one.finals(label, "average"),
                one.finals(label, "coverage"),
                found[:, -1] / found.shape[1],
            )
            cells = [with_margin(values, ".2f") for values in measures]
            rows.append(
                [label, str(size), str(len(found)), *cells, with_margin(found[:, -1] - found[:, size - 1])]
            )
    return markdown(rows)


def paper_tables(standings: Mapping[str, Standings], normal_light: Mapping[str, str]) -> dict[str, str]:
    """By title, for as much as has been played."""
    tables = {}
    for name in (name for name in PAPER_TASKS if name in standings):
        more = {"the paper's": _POSITIVE[name]} if name in _POSITIVE else {"in normal light": normal_light}
        if name == "quadruped":
            more["accuracy"] = {
                label: f"{np.mean([score.accuracy for score in by_seed.values()]):.2f}"
                for label, by_seed in standings[name].scores.items()
            }
        tables[name.capitalize()] = _task(standings[name], more)
    by_size = {
        size: standings[name] for size in INITIAL_SIZES if (name := f"driving-from-{size}") in standings
    }
    if by_size:
        tables["The initial set's size"] = _initial_sizes(by_size)
    return tables
