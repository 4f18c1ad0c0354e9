"""Failure modes: groups of failures, each with a rule in the user's own terms."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtrc
from scipy.stats import rankdata

from orchestrator.modes.columns import Column, distances, most_telling, positions, thin_out
from orchestrator.modes.covering import LIKELY, Covering, Region
from orchestrator.modes.rules import Among, Rule
from orchestrator.scenarios.domain import Bools, Floats, Ints

MAX_COLUMNS = 16
_TIE = 0.2
_FAILURES, _PASSES = 200, 2000  # the most runs that the classifier is fitted to
_FEW = 3  # with fewer failures than this, nothing tells which parameters matter
_PSEUDO_PASSES = 10  # for each failure
_CONVEX = 0.6  # two regions are one mode if failure stays likely on this share of the lines between them
SOLID = 5  # different failing scenarios; with fewer, or under three for each parameter, a rule is a guess


@dataclass(frozen=True)
class Trait:
    """A category that most of a mode's scenarios have, beyond chance, and that its rule doesn't name."""

    condition: Among
    scenarios: int
    share: float  # of all scenarios that have it


@dataclass(frozen=True)
class Mode:
    """Runs are indices. All the mode's `runs` meet its rule, which may hold other modes' too."""

    rule: Rule
    runs: Ints
    worst: int
    typical: int
    nearest_pass: int | None
    matching: Ints  # all runs that meet the rule
    failing: int  # of those
    share: float  # of all scenarios that meet the rule
    scenarios: int  # different ones among `runs`
    traits: list[Trait]

    @property
    def mixed(self) -> bool:
        return self.failing < 0.6 * len(self.matching)

    @property
    def thin(self) -> bool:
        return (
            self.scenarios < max(SOLID, 3 * len(self.rule.conditions))
            or self.mixed
            or not self.rule.conditions
        )


def find_modes(
    columns: Sequence[Column], failed: Bools, severity: Floats, wording: Sequence[Column] = ()
) -> list[Mode]:
    """From the runs alone, largest first. They are grouped by `columns`; a rule uses `wording` where that fits.

    Failures that lie apart are in no mode.
    """
    if not failed.any():
        return []
    telling = most_telling(columns, failed, MAX_COLUMNS)
    if not telling or failed.all():
        anywhere = mode_of(Rule(()), columns, telling, np.flatnonzero(failed), failed, severity)
        return [anywhere] if anywhere.scenarios > 1 else []
    classifier = _FailureClassifier(telling, failed)
    if any(column.one_sided for column in telling):
        regions = list(_around_examples(telling, classifier, failed))
    else:
        regions = _regions(telling, classifier.everywhere, classifier.relevance, np.flatnonzero(failed))
        regions = _unconnected(regions, classifier)
    modes = []
    for region in regions:
        mode = mode_of(region.rule, columns, telling, region.failures, failed, severity)
        if mode.scenarios < _FEW:
            continue
        if words := most_telling(wording, region.failures, MAX_COLUMNS):
            inside = region.rule.holds({column.name: column.everywhere for column in telling})
            for worded in _regions(words, inside.astype(float), np.ones(len(words)), mode.runs)[:1]:
                other = mode_of(worded.rule, wording, telling, region.failures, failed, severity)
                holds_most = 2 * len(other.runs) > len(mode.runs)
                if other.rule.conditions and holds_most and _purity(other) >= 0.75 * _purity(mode):
                    mode = other
        modes.append(mode)
    return sorted(modes, key=lambda mode: (-len(mode.runs), -severity[mode.worst], mode.worst))


class _FailureClassifier:
    """The chance of failure from the runs alone, by extremely randomised trees. It also weighs the columns."""

    def __init__(self, columns: Sequence[Column], failed: Bools) -> None:
        from sklearn.ensemble import ExtraTreesClassifier

        self._columns, self._at = columns, positions(columns)
        sample = np.nan_to_num(np.column_stack([column.everywhere_at for column in columns]), nan=-1.0)
        failures = self._at[thin_out(_different(columns, np.flatnonzero(failed)), _FAILURES)]
        passes = self._at[thin_out(np.flatnonzero(~failed), _PASSES)]
        owners = np.repeat(np.arange(len(columns)), [len(c.choices) if c.is_category else 1 for c in columns])
        unknown = sample[: _PSEUDO_PASSES * len(failures)]
        self._forest = ExtraTreesClassifier(30, max_features=1.0, random_state=0)
        # A search makes few passing runs, so untested scenarios are added as passes: first a random few, and
        # then those that lie far from every failure in the columns that the last fit found relevant.
        pseudo_passes = unknown[: len(failures)]
        for _ in range(3):
            x = np.r_[failures, passes, pseudo_passes]
            self._forest.fit(self._encoded(x), np.arange(len(x)) < len(failures))
            self.relevance: np.ndarray = np.bincount(owners, self._forest.feature_importances_) + 1e-3
            weights = self.relevance**2
            # From each failure to its third nearest.
            spacing = np.sort(distances(columns, failures, failures, weights), axis=1)[:, :4].max(1)
            pseudo_passes = unknown[
                (distances(columns, unknown, failures, weights) > np.median(spacing)).all(1)
            ]
        self.everywhere = self._chance(sample)

    def _encoded(self, at: Floats) -> Floats:
        return np.column_stack(
            [
                x[:, None] == np.arange(len(c.choices)) if c.is_category else x
                for c, x in zip(self._columns, at.T, strict=True)
            ]
        )

    def _chance(self, at: Floats) -> Floats:
        return np.asarray(self._forest.predict_proba(self._encoded(at))[:, -1])

    def connected(self, some: Ints, others: Ints) -> float:
        """The share of the straight lines between the two groups of runs along which failure stays likely."""
        starts, ends = (
            self._at[np.resize(np.random.default_rng(0).permutation(runs), 24)] for runs in (some, others)
        )
        lines = np.concatenate([(1 - part) * starts + part * ends for part in (0.2, 0.4, 0.6, 0.8)])
        categories = [column.is_category for column in self._columns]
        lines[:, categories] = np.tile(ends, (4, 1))[:, categories]
        lines[: 2 * len(starts), categories] = np.tile(starts, (2, 1))[:, categories]
        return float((self._chance(lines).reshape(4, -1).min(0) > 0.5).mean())


def _regions(columns: Sequence[Column], chance: Floats, relevance: Floats, own: Ints) -> list[Region]:
    """Rules for the `own` failures. The runs are added to the sample, so that the rules fit them too.

    Together, the `own` failures weigh as much as all the failures that `chance` expects in the sample.
    """
    is_own = np.isin(np.arange(len(columns[0].values)), own)
    runs = np.r_[thin_out(own, _PASSES), thin_out(np.flatnonzero(~is_own), _PASSES)]
    joined = [replace(column, everywhere=np.r_[column.everywhere, column.values[runs]]) for column in columns]
    weights = np.r_[np.ones(len(chance)), np.full(len(runs), max(chance.sum(), 1) / is_own[runs].sum())]
    covering = Covering(joined, np.r_[chance, is_own[runs]], weights, relevance)
    return covering.regions(own, np.ones(len(weights)), LIKELY)


def _around_examples(
    columns: Sequence[Column], classifier: _FailureClassifier, failed: Bools
) -> Iterator[Region]:
    """Clusters an embedding's failures before fitting rules, as one distance limit could span two clusters."""
    examples = [column for column in columns if column.one_sided]
    runs, sample = np.array([c.values for c in examples]), np.array([c.everywhere for c in examples])
    nearest, reach = runs.argmin(0), np.where(failed, np.inf, runs).min(1, keepdims=True)
    # Two examples are in one cluster if most failures of each are nearer to the other than any pass is.
    cells = failed & (nearest == np.arange(len(examples))[:, None])
    covers = 2 * (runs < reach).astype(int) @ cells.T > cells.sum(1)
    _, cluster = connected_components(covers & covers.T, directed=False)
    for own in (cluster == each for each in np.unique(cluster[nearest[failed]])):
        group = np.flatnonzero(failed & own[nearest])
        yield from _regions(columns, (sample < reach)[own].any(0).astype(float), classifier.relevance, group)[
            :1
        ]


def _unconnected(regions: list[Region], classifier: _FailureClassifier) -> list[Region]:
    """Less each region that is connected to a larger one, and so is no cause of its own."""
    kept: list[Region] = []
    for region in sorted(regions, key=lambda region: -len(region.failures)):
        if all(classifier.connected(region.failures, other.failures) < _CONVEX for other in kept):
            kept.append(region)
    return kept


def shared_traits(columns: Sequence[Column], runs: Ints) -> list[Trait]:
    """The choices that most of these runs' scenarios share, beyond chance. The commonest comes first."""
    if not (columns and len(runs)):
        return []
    return sorted(
        _traits(columns, _different(columns, runs)), key=lambda trait: (-trait.scenarios, trait.share)
    )


def _traits(columns: Sequence[Column], group: Ints) -> Iterator[Trait]:
    for column in columns:
        if column.is_category:
            ((choice, count),) = Counter(column.values[group].tolist()).most_common(1)
            condition = Among(column.name, (choice,))
            share = float(condition.holds(column.everywhere).mean())
            if count >= max(3, 0.75 * len(group)) and bdtrc(count - 1, len(group), share) < 0.01:
                yield Trait(condition, count, share)


def _purity(mode: Mode) -> float:
    return mode.failing / len(mode.matching)


def _apart(columns: Sequence[Column], first: Ints, second: Ints) -> Floats:
    if not columns:
        return np.zeros((len(first), len(second)))
    at = positions(columns)
    return distances(columns, at[first], at[second])


def _different(columns: Sequence[Column], group: Ints) -> Ints:
    """One run of each scenario."""
    return group[np.unique(positions(columns)[group], axis=0, return_index=True)[1]] if columns else group


def mode_of(
    rule: Rule,
    columns: Sequence[Column],
    geometry: Sequence[Column],
    group: Ints,
    failed: Bools,
    severity: Floats,
) -> Mode:
    """Of the failures in `group`, it has those that meet the rule, and there must be one.

    `columns` hold all that the rule names. Distances between runs are taken in `geometry`.
    """
    inside, share = np.ones(len(failed), dtype=bool), 1.0
    if rule.conditions:
        inside = rule.holds({column.name: column.values for column in columns})
        share = float(rule.holds({column.name: column.everywhere for column in columns}).mean())
    group = group[inside[group]]
    different = _different(geometry, group)
    named = [column for column in geometry if column.name in rule.names] or geometry
    core, passes = thin_out(group, 500), np.flatnonzero(~failed)
    # The parameters that the rule names come first; the others, and the score, settle ties.
    remoteness = (_apart(named, core, core) + _TIE * _apart(geometry, core, core)).mean(1)
    remoteness += _TIE * np.abs(rankdata(severity[core]) - (len(core) + 1) / 2) / len(core)
    to_mode = (_apart(named, passes, core) + _TIE * _apart(geometry, passes, core)).min(1)
    return Mode(
        rule=rule,
        runs=group,
        worst=int(group[np.argmax(severity[group])]),
        typical=int(core[remoteness.argmin()]),
        nearest_pass=int(passes[to_mode.argmin()]) if len(passes) else None,
        matching=np.flatnonzero(inside),
        failing=int(failed[inside].sum()),
        share=share,
        scenarios=len(different),
        traits=list(_traits([column for column in columns if column.name not in rule.names], different)),
    )
