"""Whether to go on: when the last mode appeared, how large an unseen one could be, and what is untested."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from orchestrator.modes.columns import Column, thin_out
from orchestrator.modes.modes import Mode
from orchestrator.modes.rules import Among, Between, Rule, roundest
from orchestrator.scenarios.domain import Bools, Domain, Floats

QUIET_RUNS = 15  # without a new mode, and a third of all runs, before the search counts as levelling off
SMALLEST_GAP = 0.03  # as a share of all scenarios
_STEPS = 8
_PAIRED_COLUMNS = 12
_CHOICES = 30
_IMAGINED_MODES = 1000

Verdict = Literal["nothing_found", "still_finding", "too_early", "levelling_off"]


@dataclass(frozen=True)
class Outlook:
    verdict: Verdict
    first_seen: list[int]  # for each mode, how many runs it took
    quiet_runs: int  # since the last new mode
    hidden_share: float  # of service, which a mode that no run has met could still cover
    unexplained_surprises: (
        int  # failures that the model did not foresee and no mode has, which hint at other modes
    )


@dataclass(frozen=True)
class Gap:
    rule: Rule
    share: float  # of all scenarios


def outlook(
    modes: Sequence[Mode], runs: int, hidden: float, *, failures: int, unexplained_surprises: int
) -> Outlook:
    """The modes' runs are numbered in the order that they were made."""
    first_seen = [int(mode.runs.min()) + 1 for mode in modes]
    quiet = runs - max(first_seen, default=0)
    verdict: Verdict = "levelling_off"
    if not failures:
        verdict = "nothing_found"
    elif quiet < runs / 3:
        verdict = "still_finding"
    elif quiet < QUIET_RUNS or hidden > SMALLEST_GAP or unexplained_surprises or not modes:
        verdict = "too_early"
    return Outlook(verdict, first_seen, quiet, hidden, unexplained_surprises)


def hidden_share(
    domain: Domain, sample: Floats, open_to_doubt: Bools, passes: Floats, confidence: float = 0.95
) -> float:
    """The share of the `sample` (m, d) that an unseen mode could cover, counting only what is `open_to_doubt` (m,).

    Modes are imagined as balls in one to three features, anywhere. Each grows until it meets a run that passed,
    and the share `confidence` stop at this size or less. For n random runs, that is about 1 − 0.05^(1/n). Runs that
    a search crowds together count for less, and runs that it spreads for more.
    """
    rng, shares = np.random.default_rng(0), []
    features = [feature for feature in domain.features if np.ptp(sample[:, feature.columns], axis=0).any()]
    passes = passes[thin_out(np.arange(len(passes)), len(sample))]
    columns = np.ascontiguousarray(np.r_[sample, passes].T, dtype=np.float32)
    for _ in range(_IMAGINED_MODES if features else 0):
        apart = np.zeros(columns.shape[1], dtype=np.float32)
        for place in rng.permutation(len(features))[: rng.integers(1, 4)]:
            values = columns[features[place].columns]
            centre = values[:, [rng.integers(len(sample))]]
            if features[place].kind == "number":  # some lie beyond a bound, and so give slopes and corners
                centre = centre + (centre - values.mean()) / 2
            apart += rng.uniform(0.3, 1) * ((values - centre) ** 2).sum(0)
        shares.append(
            np.mean(open_to_doubt & (apart[: len(sample)] < apart[len(sample) :].min(initial=np.inf)))
        )
    return math.ceil(1000 * np.quantile(shares or [0], confidence)) / 1000


def _conditions(column: Column) -> Iterator[Between | Among]:
    if column.is_category:
        tried = set(column.values.tolist())
        if untried := tuple(choice for choice in column.choices if choice not in tried):
            yield Among(column.name, untried[:6])
        yield from (Among(column.name, (choice,)) for choice in column.choices[:_CHOICES])
        return
    ordered, levels = column.ordered, np.unique(column.ordered)
    if len(levels) <= _STEPS + 1:
        cuts = levels.tolist()
    else:
        marks = np.arange(1, _STEPS) / _STEPS
        ranges = np.quantile(ordered, [marks - 0.03, marks + 0.03], method="nearest").T
        cuts = sorted({roundest(low, high) for low, high in ranges.tolist()})
    yield from (Between(column.name, high=cut) for cut in cuts if cut < ordered[-1])
    yield from (Between(column.name, low=cut) for cut in cuts if cut > ordered[0])
    yield from (Between(column.name, low, high) for low, high in combinations(cuts, 2))


def untested(columns: Sequence[Column], count: int = 3) -> list[Gap]:
    """The largest regions, bounded in one or two parameters, that hold no run and overlap little."""
    options = []
    for column in [column for column in columns if column.varies][:_PAIRED_COLUMNS]:
        conditions = list(_conditions(column))
        runs, sample = (
            np.array([condition.holds(values) for condition in conditions], dtype=np.float32)
            for values in (column.values, column.everywhere)
        )
        options.append((conditions, runs, sample))
    empty: list[tuple[Rule, Bools]] = []
    for conditions, runs, sample in options:
        empty += [(Rule((conditions[i],)), sample[i] > 0) for i in np.flatnonzero(~runs.any(1))]
    for (first, runs_a, sample_a), (second, runs_b, sample_b) in combinations(options, 2):
        shares = sample_a @ sample_b.T / sample_a.shape[1]
        for i, j in np.argwhere((runs_a @ runs_b.T == 0) & (shares >= SMALLEST_GAP)):
            if runs_a[i].any() and runs_b[j].any():
                empty.append((Rule((first[i], second[j])), sample_a[i] * sample_b[j] > 0))
    gaps: list[Gap] = []
    named = np.zeros(len(columns[0].everywhere) if columns else 0, dtype=bool)
    for rule, inside in sorted(empty, key=lambda gap: -np.count_nonzero(gap[1])):
        if len(gaps) == count or inside.mean() < SMALLEST_GAP:
            break
        if named[inside].mean() < 0.25:
            gaps.append(Gap(rule, float(inside.mean())))
            named |= inside
    return gaps
