"""Each measure against the number of target runs."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from orchestrator.bench.intervals import margin
from orchestrator.bench.scores import Standings
from orchestrator.files import replacing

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
