"""What a campaign shows about one requirement: the analysis applied to its runs, and told by run id."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from orchestrator.model.failure import SURPRISING
from orchestrator.modes.columns import Column, most_telling
from orchestrator.modes.covering import MAX_RULES
from orchestrator.modes.factors import Factor, factors
from orchestrator.modes.modes import MAX_COLUMNS, SOLID, Mode, Trait, find_modes, mode_of, shared_traits
from orchestrator.modes.outlook import Gap, Outlook, hidden_share, outlook, untested
from orchestrator.modes.proxy_trust import Trust, judge_proxy
from orchestrator.modes.regions import FailurePosterior, Regions
from orchestrator.modes.rules import Rule
from orchestrator.modes.scenarios import FindingsCache, Scenarios
from orchestrator.rate.interval import Rate
from orchestrator.rate.runs import RateFinding, rate_of
from orchestrator.scenarios.domain import Bools, Floats, Ints, distance_from_nominal

LEAST_RUNS = 5  # before the model is trusted with rules or a map
DESCRIBED_KINDS = 12  # the commonest; the others' failures stay unexplained
_TOO_FEW = 0.6  # of a kind's failures under its rules
_LISTED_SURPRISES = 5


@dataclass(frozen=True)
class FailureMode:
    number: int  # from 1, the largest first
    requirement: str
    kind: str  # empty where its runs name none
    rule: str
    runs: list[str]  # its failures' ids
    worst: str
    typical: str
    mildest: str  # the one nearest to the nominal scenario
    chance: Rate | None  # None while the target's scores are all equal
    share: float | None  # of its requirement's failures in service, by the model
    proxies: dict[str, tuple[int, int]]  # of its failures, how many each proxy fails too, and how many it ran
    detail: Mode


@dataclass(frozen=True)
class Unexplained:
    """What a requirement's rules leave out."""

    runs: list[str]  # the failures that are in no mode
    share: float | None  # of all failing scenarios, by the model


@dataclass(frozen=True)
class Surprise:
    """A run that did far worse than the model foretold from all the other runs."""

    id: str
    failed: bool
    chance: float  # of a score as bad


@dataclass(frozen=True)
class ProxyFinding:
    name: str
    trust: Trust
    scores: Floats  # at each counted run, in the user's units; NaN where it has none


class Findings:
    """Only finished runs of the version under test count, and of those the ones that the requirement can judge.

    Indices are places in `runs`.
    """

    def __init__(self, shared: FindingsCache, name: str) -> None:
        self._shared, snapshot, state = shared, shared.snapshot, shared.snapshot.state
        self.snapshot, self.campaign = snapshot, snapshot.campaign
        self.name, self.requirement = name, state.requirements[name]
        self._proxy_values, self._column = shared.proxy_values, list(state.requirements).index(name)
        self.runs = [run for run in state.counted if self.requirement.value(run.outcome) is not None]
        self.scores = np.array([self.requirement.value(run.outcome) for run in self.runs], dtype=np.float64)
        self.severity = self.requirement.severity(self.requirement.finite(self.scores))
        self.failed: Bools = self.requirement.fails(self.scores)

    def ids(self, places: Ints) -> list[str]:
        return [self.runs[place].id for place in places.tolist()]

    @cached_property
    def scenarios(self) -> Scenarios:
        return Scenarios(self.snapshot, self.runs)

    @cached_property
    def proxy_scores(self) -> dict[str, Floats]:
        places = {id(run): place for place, run in enumerate(self.snapshot.state.runs.values())}
        own = [places[id(run)] for run in self.runs]  # in a comparison, two folders' runs may share a name
        return {name: self._proxy_values(name)[own, self._column] for name in self.campaign.proxy_systems}

    @cached_property
    def failures_by_kind(self) -> dict[str, Bools]:
        """A failure of several kinds is one of each. Those that name none stand under the empty text."""
        kinds = [run.outcome.kinds or [""] for run in self.runs]
        seen = sorted({kind for place in np.flatnonzero(self.failed) for kind in kinds[place]})
        return {kind: self.failed & np.array([kind in some for some in kinds]) for kind in seen}

    @cached_property
    def posterior(self) -> FailurePosterior | None:
        """None while the target's scores are too few, or too alike, to learn from."""
        if len(self.runs) < LEAST_RUNS:
            return None
        evidence = self._shared.evidence
        posterior = FailurePosterior(
            evidence.by_requirement.get(self.name, evidence),
            self._shared.errors,
            self.campaign.search.luck,
            exact=self._shared.exact,
        )
        return posterior if posterior.model.gives_chances else None

    @cached_property
    def _regions(self) -> Regions | None:
        return (
            Regions(self.posterior, self.scenarios, self.failed)
            if self.failed.any() and self.posterior
            else None
        )

    @cached_property
    def factors(self) -> list[Factor]:
        """Most important first. There are none before the first failure."""
        return (
            factors(self.posterior, self._regions, self.scenarios) if self._regions and self.posterior else []
        )

    def _grouped(self, geometry: list[Column], marked: Bools, among: Bools) -> list[Mode]:
        """The modes of the marked runs, set against the others in `among`, and numbered within those."""
        if not marked.any():
            return []
        wording = self.scenarios.descriptive if self.scenarios.embeddings else []
        columns, words = ([column[among] for column in some] for some in (geometry, wording))
        return find_modes(columns, marked[among], self.severity[among], words)

    def _rules(self, geometry: list[Column], marked: Bools) -> list[tuple[Rule, Ints]]:
        """The rules for one kind's failures, each with its runs: by the model, or else by the runs alone."""
        if self._regions and not self.scenarios.embeddings:
            regions = self._regions.of_kind(marked, _TOO_FEW) if self._regions.beats_chance else []
            return [(each.rule, each.failures) for each in regions if self._regions.stands_out(each.rule)]
        return [(mode.rule, mode.runs) for mode in self._grouped(geometry, marked, np.ones_like(marked))]

    @property
    def no_rule_beats_chance(self) -> bool:
        """Whether there were enough failures to tell, and still no region stands out."""
        return not self.modes and self._regions is not None and int(self.failed.sum()) >= SOLID

    @cached_property
    def modes(self) -> list[FailureMode]:
        """Largest first, by their failures. Each kind may have one, and more while there are under four in all."""
        firsts, others = list[Any](), list[Any]()
        commonest = sorted(self.failures_by_kind.items(), key=lambda item: -item[1].sum())
        for kind, marked in commonest[:DESCRIBED_KINDS]:
            geometry = self.scenarios.geometry(marked)
            columns = list({c.name: c for c in (*geometry, *self.scenarios.descriptive)}.values())
            telling = most_telling(geometry, marked, MAX_COLUMNS)
            details = [
                mode_of(rule, columns, telling, runs, self.failed, self.severity)
                for rule, runs in self._rules(geometry, marked)
            ]
            details = [detail for detail in details if detail.scenarios > 1 or self._is_main(detail)]
            shares: Sequence[float | None] = [None] * len(details)
            if details and self._regions and not self.scenarios.embeddings:
                shares = self._regions.shares_of([detail.rule for detail in details], marked)
            for place, (detail, share) in enumerate(zip(details, shares, strict=True)):
                chance = self._regions.chance_under(detail, columns) if self._regions else None
                (others if place else firsts).append((kind, detail, chance, share))
        others.sort(key=lambda mode: (-(mode[3] or 0), -len(mode[1].runs)))
        found = firsts + others[: max(MAX_RULES - len(firsts), 0)]
        found.sort(key=lambda mode: (-len(mode[1].runs), -self.severity[mode[1].worst]))
        return [self._mode(number, *mode) for number, mode in enumerate(found, start=1)]

    @cached_property
    def traits(self) -> list[Trait]:
        """The choices that nearly all failures share.

        The search may simply have favoured one, so its runs must also fail over twice as often as the others.
        """
        columns = self.scenarios.descriptive if self.failed.any() else []
        values = {column.name: column.values for column in columns}

        def matters(trait: Trait) -> bool:
            has = trait.condition.holds(values[trait.condition.name])
            return not has.all() and bool(self.failed[has].mean() > 2 * self.failed[~has].mean())

        return list(filter(matters, shared_traits(columns, np.flatnonzero(self.failed))))

    def _is_main(self, mode: Mode) -> bool:
        """One failure makes a mode if a model that has proved itself foresaw it, and expects most failures there."""
        if not (self._regions and self.posterior) or self.scenarios.embeddings:
            return False
        model = self.posterior.model
        foreseen = model.foretells_scores and model.left_out()[1][mode.worst] >= SURPRISING
        return bool(foreseen and self._regions.share_outside([mode.rule]) < 0.5)

    def _mode(
        self, number: int, kind: str, detail: Mode, chance: Rate | None, share: float | None
    ) -> FailureMode:
        there = {name: scores[detail.runs] for name, scores in self.proxy_scores.items()}
        return FailureMode(
            number=number,
            requirement=self.name,
            kind=kind,
            rule=str(detail.rule),
            runs=self.ids(detail.runs),
            worst=self.runs[detail.worst].id,
            typical=self.runs[detail.typical].id,
            mildest=self.mildest(detail.runs),
            chance=chance,
            share=share,
            proxies={
                name: (int(self.requirement.fails(y).sum()), int((~np.isnan(y)).sum()))
                for name, y in there.items()
            },
            detail=detail,
        )

    def mildest(self, places: Ints) -> str:
        """Of these runs, the one nearest to the nominal scenario."""
        from_nominal = distance_from_nominal(self.scenarios.domain, self.scenarios.points[places])
        return self.runs[places[from_nominal.argmin()]].id

    @cached_property
    def unexplained_by_kind(self) -> dict[str, Ints]:
        """The failures of each kind that are in none of that kind's modes, the worst first."""
        left = {kind: marked.copy() for kind, marked in self.failures_by_kind.items()}
        for mode in self.modes:
            left[mode.kind][mode.detail.runs] = False
        order = np.argsort(-self.severity, kind="stable")
        return {kind: order[marked[order]] for kind, marked in left.items() if marked.any()}

    @cached_property
    def surprises(self) -> list[Surprise]:
        """The greatest first."""
        if not self.posterior:
            return []
        chances = self.posterior.model.left_out()[1]
        places = [place for place in np.argsort(chances)[:_LISTED_SURPRISES] if chances[place] < SURPRISING]
        return [Surprise(self.runs[p].id, bool(self.failed[p]), float(f"{chances[p]:.2g}")) for p in places]

    @cached_property
    def hidden_share(self) -> float:
        """The most of service that a mode could cover, outside the rules, and have been met by no run."""
        scenarios = self.scenarios
        if scenarios.embeddings:
            known = np.zeros(len(scenarios.sample), dtype=bool)
        else:
            known = np.any([scenarios.meeting(m.detail.rule, scenarios.sample) for m in self.modes], axis=0)
        known = known | (scenarios.sample.places_in(scenarios.points) >= 0)
        return hidden_share(
            scenarios.domain,
            scenarios.sample.x,
            ~known,
            scenarios.points.x[~self.failed],
            self.campaign.search.confidence,
        )

    @cached_property
    def unexplained(self) -> Unexplained:
        outside = self.failed.copy()
        for mode in self.modes:
            outside[mode.detail.runs] = False
        share = None
        if self._regions and not self.scenarios.embeddings:
            share = round(self._regions.share_outside([mode.detail.rule for mode in self.modes]), 3)
        return Unexplained(self.ids(np.flatnonzero(outside)), share)

    @cached_property
    def proxies(self) -> list[ProxyFinding]:
        failure, found = self.requirement, []
        for name, scores in self.proxy_scores.items():
            trust = judge_proxy(
                self.severity,
                failure.severity(failure.finite(scores)),
                self.failed,
                failure.fails(scores),
                self.campaign.search.luck,
            )
            found.append(ProxyFinding(name, trust, scores))
        return found

    def where_wrong(self, proxy: ProxyFinding, mistakes: Ints) -> list[Mode]:
        """The regions of a proxy's missed failures, or of its false alarms."""
        if len(mistakes) < SOLID:
            return []
        marked = np.isin(np.arange(len(self.runs)), mistakes)
        return self._grouped(self.scenarios.geometry(marked), marked, ~np.isnan(proxy.scores))

    @cached_property
    def rate(self) -> RateFinding:
        return rate_of(self.snapshot, [self.name])

    @cached_property
    def model_rate(self) -> Rate | None:
        """What the failure model believes, cut to the interval that holds without it. None before a failure."""
        if not self._regions:
            return None
        believed, measured = self._regions.rate(), self.rate.rate
        if believed.low == believed.high and not self._shared.exact:  # it only repeats each scenario's runs
            return None
        return believed.within(measured.low, measured.high) if measured else believed

    @cached_property
    def outlook(self) -> Outlook:
        return outlook(
            [mode.detail for mode in self.modes],
            len(self.runs),
            self.hidden_share,
            failures=int(self.failed.sum()),
            unexplained_surprises=sum(each.id in self.unexplained.runs for each in self.surprises),
        )

    @cached_property
    def untested(self) -> list[Gap]:
        columns = self.scenarios.descriptive
        if self.failed.any():
            columns = most_telling(columns, self.failed, 12)
        return untested(columns) if self.runs else []
