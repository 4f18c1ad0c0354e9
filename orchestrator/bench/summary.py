"""The comparison as tables, as a row for each trial, and as plots."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import stdtrit

from orchestrator.bench.scores import Score, Standings
from orchestrator.files import replacing
from orchestrator.formatting import counted
from orchestrator.scenarios.domain import Floats

FLOOR = 0.5  # a lower mean counts as this in a geometric mean, which a single zero would otherwise decide


def margin(values: Floats) -> Floats:
    """The half-width of Student's interval for the mean of values (seeds, ...); NaN for one seed."""
    count = len(values)
    if count < 2:
        return np.full(values.shape[1:], np.nan)
    return stdtrit(count - 1, 0.975) * values.std(0, ddof=1) / np.sqrt(count)


def geometric_mean(problems: Sequence[Floats]) -> tuple[float, float, float]:
    """Over the problems' means, from each one's values (seeds,): the estimate, its low and its high end.

    The problems are taken as fixed, and the seeds as the sample (by the delta method).
    """
    means = np.maximum([values.mean() for values in problems], FLOOR)
    estimate = float(np.exp(np.log(means).mean()))
    seeds = np.array([len(values) for values in problems])
    if seeds.min() < 2:
        return estimate, np.nan, np.nan
    variances = np.array([values.var(ddof=1) for values in problems]) / seeds / means**2
    if not variances.any():
        return estimate, estimate, estimate
    freedom = variances.sum() ** 2 / (variances**2 / (seeds - 1)).sum()  # Welch and Satterthwaite
    factor = float(np.exp(stdtrit(freedom, 0.975) * np.sqrt(variances.sum()) / len(problems)))
    return estimate, estimate / factor, estimate * factor


_ACCOUNT_STYLES = {
    "first_failure": ".1f",
    "causes": ".1f",
    "kinds": ".1f",
    "rules": ".1f",
    "recall": ".2f",
    "precision": ".2f",
    "calibration": ".0%",
    "width": ".2f",
    "on_bound": ".0%",
    "propose_seconds": ".2f",
    "describe_seconds": ".2f",
}


def plain(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\`*\[\]<>|&]|(?<!\w)_)", r"\\\1", " ".join(text.split()))


def markdown(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is the header, aligned so that it reads in a terminal too."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    return "\n".join(
        "| " + " | ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) + " |"
        for row in (rows[0], rule, *rows[1:])
    )


def with_margin(values: Floats, style: str = ".1f") -> str:
    return f"{values.mean():{style}}" + (f" ± {margin(values):{style}}" if len(values) > 1 else "")


def overall(standings: Sequence[Standings], label: str, measure: str) -> str:
    estimate, low, high = geometric_mean([one.finals(label, measure) for one in standings])
    return f"{estimate:.1f}" + ("" if np.isnan(low) else f" ({low:.1f}–{high:.1f})")


def known_mean(values: Sequence[float], style: str) -> str:
    known = [value for value in values if not np.isnan(value)]
    return f"{np.mean(known):{style}}" if known else "–"


def problem_table(standings: Standings) -> str:
    rows = [["strategy", "seeds", "failures", "cells", "coverage", "average", "positive", "proxy missed"]]
    rows[0] += ["accuracy", "seconds"]
    for label, by_seed in standings.scores.items():
        scores = list(by_seed.values())
        rows.append(
            [
                plain(label),
                str(len(scores)),
                with_margin(standings.finals(label, "failures")),
                with_margin(standings.finals(label, "cells")),
                with_margin(standings.finals(label, "coverage"), ".2f"),
                f"{standings.finals(label, 'average').mean():.4g}",
                " / ".join(f"{share:.0%}" for share in np.mean([s.positives for s in scores], axis=0)),
                known_mean([score.missed_by_proxy for score in scores], ".0%"),
                known_mean([score.accuracy for score in scores], ".1%"),
                known_mean([score.seconds for score in scores], ".1f"),
            ]
        )
    return markdown(rows)


def account_measures(score: Score) -> dict[str, float]:
    """By their headings in trials.csv."""
    account, rules = score.account, score.account.rule_score
    return {
        "first_failure": account.first_failure,
        "causes": np.nan if account.causes is None else len(account.causes),
        "kinds": np.nan if account.kinds is None else len(account.kinds),
        "rules": account.rules,
        "recall": rules.recall,
        "precision": rules.precision,
        "calibration": rules.calibration,
        "width": rules.width,
        "on_bound": account.on_bound,
        "propose_seconds": score.propose_seconds,
        "describe_seconds": score.describe_seconds,
    }


def account_table(standings: Standings) -> str:
    """A measure that no trial has is left out."""
    trials = {
        label: list(map(account_measures, by_seed.values())) for label, by_seed in standings.scores.items()
    }
    everyone = [measures for by_seed in trials.values() for measures in by_seed]
    names = [name for name in _ACCOUNT_STYLES if not all(np.isnan(measures[name]) for measures in everyone)]
    if "kinds" in names:  # the target names kinds, so a trial that saw none has found none
        for measures in everyone:
            measures["kinds"] = np.nan_to_num(measures["kinds"])
    rows = [["strategy", *(name.replace("_", " ") for name in names)]]
    for label, by_seed in trials.items():
        means = (
            known_mean([measures[name] for measures in by_seed], _ACCOUNT_STYLES[name]) for name in names
        )
        rows.append([plain(label), *means])
    return markdown(rows)


def _account_caption(standings: Standings) -> str:
    fresh = standings.yardstick.judge.fresh
    if fresh is None:
        return "The rules were not checked. `--fresh N` checks them on N further runs of the target."
    text = f"The rules were checked on {counted(len(fresh.points), 'scenario')}."
    scores = [score for by_seed in standings.scores.values() for score in by_seed.values()]
    if unreadable := sum(score.account.rule_score.unreadable for score in scores):
        text += f" {counted(unreadable, 'rule')} could not be read as a constraint, and held none of them."
    return text


def _caption(standings: Standings) -> str:
    yardstick = standings.yardstick
    campaign = yardstick.campaign
    source = "true failures" if yardstick.knows_truth else "failures that these trials found"
    levels = " / ".join(f"{yardstick.failure.value_at(level) + 0.0:.4g}" for level in yardstick.levels)
    return (
        f"{campaign.target.runs} target runs. The {source} are cut into {len(yardstick.cells)} cells.\n"
        f"Positive: the share of runs with {plain(yardstick.failure.metric)} at or past {levels}."
    )


def summary(standings: Sequence[Standings], changes: Sequence[str] = ()) -> str:
    parts = ["Means over seeds, with 95% confidence intervals."]
    if changes:
        parts[0] += f" Played with {plain(', '.join(changes))}."
    for one in standings:
        parts += [
            f"## {plain(one.name)}",
            _caption(one),
            problem_table(one),
            _account_caption(one),
            account_table(one),
        ]
    if len(standings) > 1:
        rows = [
            [plain(label), overall(standings, label, "failures"), overall(standings, label, "cells")]
            for label in standings[0].scores
        ]
        parts += [
            "## Geometric mean over the campaigns",
            markdown([["strategy", "failures", "cells"], *rows]),
        ]
    return "\n\n".join(parts) + "\n"


def trial_rows(standings: Sequence[Standings]) -> Iterator[list[Any]]:
    measures = ["failures", "cells", "coverage", "average"]
    yield ["campaign", "strategy", "seed", *measures, "proxy_missed", "accuracy", "seconds", *_ACCOUNT_STYLES]
    for one in standings:
        for label, by_seed in one.scores.items():
            for seed, score in by_seed.items():
                values = [score.curves[measure][-1] for measure in measures]
                values += [score.missed_by_proxy, score.accuracy, score.seconds]
                values += account_measures(score).values()
                cells = [None if np.isnan(value) else float(f"{value:.6g}") for value in values]
                yield [one.name, label, one.yardstick.campaign.seed + seed, *cells]


_SEEDS_FOR_A_BAND = 5  # with fewer, a band is so wide that it flattens every curve
_TITLES = {
    "failures": "Failures found",
    "cells": "Cells hit",
    "coverage": "Mean distance between failures",
    "average": "Average score",
}


def plot_curves(standings: Standings, path: Path) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    heading = f"{standings.name}: means over seeds, with 95% intervals from {_SEEDS_FOR_A_BAND} seeds on"
    figure.suptitle(heading, parse_math=False)
    for axes, (measure, title) in zip(figure.subplots(2, 2).flat, _TITLES.items(), strict=True):
        lines = []
        for place, label in enumerate(standings.scores):
            curves = standings.curves(label, measure)
            runs, mean, half = np.arange(1, curves.shape[1] + 1), curves.mean(0), margin(curves)
            colour, dashes = colormaps["tab10"](place % 10), ("-", "--", ":")[place // 10 % 3]
            lines += axes.plot(runs, mean, dashes, color=colour)
            if len(curves) >= _SEEDS_FOR_A_BAND:
                axes.fill_between(runs, mean - half, mean + half, color=colour, alpha=0.12, linewidth=0)
        axes.set(title=title, xlabel="target runs")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.spines[["top", "right"]].set_visible(False)
        if measure != "average":
            axes.set_ylim(bottom=0)
    legend = figure.legend(lines, list(standings.scores), loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    with replacing(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(partial, format="png", dpi=90)
