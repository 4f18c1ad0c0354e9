"""The tables of docs/benchmarks.md."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.contenders import ABLATIONS, DEFAULT, MOST_FAILURES, OURS, PEERS, UNSCREENED
from benchmarks.suite import NEW, PAPER, TABLES
from orchestrator.bench.scores import Standings
from orchestrator.bench.summary import FLOOR, geometric_mean, markdown, overall, with_margin

_MEASURES = ("failures", "cells")
_FUSED = DEFAULT.label


def _played(standings: Sequence[Standings], labels: Sequence[str]) -> list[str]:
    return [label for label in labels if all(label in one.scores for one in standings)]


def _seeds(standings: Sequence[Standings], label: str) -> str:
    counts = [len(one.scores[label]) for one in standings]
    return "–".join(dict.fromkeys([str(min(counts)), str(max(counts))]))


def _mean(standings: Sequence[Standings], label: str, measure: str) -> float:
    return geometric_mean([one.finals(label, measure) for one in standings])[0]


def _overview(everything: list[Standings], held_out: list[Standings], labels: list[str]) -> str:
    rows = [["method", "seeds", "failures", "cells", "failures, held out", "cells, held out", "seconds"]]
    for label in sorted(labels, key=lambda label: -_mean(everything, label, "failures")):
        means = [overall(some, label, measure) for some in (everything, held_out) for measure in _MEASURES]
        seconds = np.median([score.seconds for one in everything for score in one.scores[label].values()])
        rows.append([label, _seeds(everything, label), *means, f"{seconds:.1f}"])
    return markdown(rows)


def _by_problem(everything: list[Standings], labels: list[str], measure: str) -> str:
    rows = [["problem", *labels]]
    for one in everything:
        finals = [one.finals(label, measure) for label in labels]
        best = max(values.mean() for values in finals)
        texts = [with_margin(v).replace(" ", "") if len(v) >= 5 else f"{v.mean():.1f}" for v in finals]
        rows.append(
            [one.name, *(f"**{t}**" if v.mean() == best else t for t, v in zip(texts, finals, strict=True))]
        )
    return markdown(rows)


def _ratios(groups: Mapping[str, list[Standings]], labels: list[str]) -> str:
    others = [label for label in labels if not label.startswith(_FUSED)]
    rows = [["problems", "method", "failures ÷ random", "÷ scout", "÷ best other", "cells ÷ best other"]]
    for group, some in groups.items():
        for ours in (label for label in labels if label.startswith(_FUSED)):
            found = _mean(some, ours, "failures")
            row = [f"{found / _mean(some, other, 'failures'):.1f}" for other in ("random", "scout")]
            for measure in _MEASURES:
                value, best = max((_mean(some, label, measure), label) for label in others)
                row.append(f"{_mean(some, ours, measure) / value:.2f} ({best})")
            rows.append([group, ours, *row])
    return markdown(rows)


def _pairs(standings: Mapping[str, Standings], names: list[str]) -> str:
    """The default against a simpler choice, one problem at a time."""
    pairs = [
        (name, "no proxy", f"{name}-no-proxy", _FUSED) for name in names if f"{name}-no-proxy" in standings
    ]
    pairs += [
        (n, "space-filling proxy runs", n, UNSCREENED.label)
        for n in names
        if UNSCREENED.label in standings[n].scores
    ]
    pairs += [(name, "proxy-top", name, "proxy-top") for name in names]
    rows = [["problem", "against", "failures", "ratio", "cells", "ratio"]]
    for name, against, other, label in pairs:
        row, ratios = [name, against], []
        for measure in _MEASURES:
            ours, theirs = standings[name].finals(_FUSED, measure), standings[other].finals(label, measure)
            ratios.append(ours.mean() / max(theirs.mean(), FLOOR))
            row += [f"{with_margin(ours)} to {with_margin(theirs)}", f"{ratios[-1]:.2f}"]
        if against != "proxy-top" or min(ratios) < 1:
            rows.append(row)
    return markdown(rows)


def _ablations(some: list[Standings]) -> str:
    rows = [["variant", "seeds", "failures", "cells", "coverage ÷ scout's"]]
    for label in _played(some, ["scout", *(one.label for one in ABLATIONS), "bnn-cv", "random"]):
        ratios = [
            one.finals(label, "coverage").mean() / one.finals("scout", "coverage").mean() for one in some
        ]
        means = [overall(some, label, measure) for measure in _MEASURES]
        rows.append([label, _seeds(some, label), *means, f"{np.mean(ratios):.2f}"])
    return markdown(rows)


def comparison_tables(standings: Mapping[str, Standings], groups: Mapping[str, list[str]]) -> dict[str, str]:
    names = [name for group in groups.values() for name in group]
    grouped = {group: [standings[name] for name in group_names] for group, group_names in groups.items()}
    everything = [standings[name] for name in names]
    labels = _played(everything, [one.label for one in (DEFAULT, MOST_FAILURES, *OURS, *PEERS)])
    sections = {
        "Geometric means": _overview(everything, grouped[NEW], labels),
        "Failures by problem": _by_problem(everything, labels, "failures"),
        "Cells by problem": _by_problem(everything, labels, "cells"),
    }
    if {_FUSED, "random", "scout", "proxy-top"} <= set(labels):
        sections["The default's lead"] = _ratios({"all": everything, **grouped}, labels)
        sections["The default against simpler choices"] = _pairs(standings, names)
    if PAPER in grouped:
        sections["Ablations"] = _ablations(grouped[PAPER] + grouped.get(TABLES, []))
    return sections
