"""Audit runs: scenarios drawn for the failure rate, each with its probability on record."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np

from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence, highest
from orchestrator.model.failure import FailureModel
from orchestrator.scenarios.domain import MAX_BLOCKS, Bools, Domain, Floats, Ints, Points
from orchestrator.scenarios.sampling import generator
from orchestrator.store.events import ANY, Prediction, Purpose, Sampled
from orchestrator.store.scores import is_exact
from orchestrator.store.snapshot import Snapshot

# Importance sampling for the failure rate: drawing from a frame of scenarios, guided by chances of failure.


FRAME, _FRAME_NUMBERS = 2**17, 2**24  # scenarios, and the most numbers that they may hold in all
UNGUIDED = (
    0.7  # of the probability follows service alone, which keeps the interval's upper end near a plain one's
)
RARE = 0.03  # the failure rate under which guided draws pay
_ASKED_IN_FULL, _PROBES, _KEPT = 2048, 768, 8


@dataclass(frozen=True)
class Frame:
    """The different scenarios that are drawn from, and the share (n,) of service that each stands for."""

    points: Points
    shares: Floats
    size: int  # of the sample that they came from; 0 where they are the whole domain

    @staticmethod
    def of(domain: Domain, rng: np.random.Generator) -> "Frame":
        if domain.members is not None:
            count = len(domain.members)
            return Frame(
                domain.members, np.full(count, 1 / count) if domain.weights is None else domain.weights, 0
            )
        wanted, parts, found = min(FRAME, _FRAME_NUMBERS // domain.dims), [], 0
        for block in islice(domain.stream(rng, even=False, in_service=True), MAX_BLOCKS):
            parts.append(block)
            if (found := found + len(block)) >= wanted:
                break
        sample = Points.join(parts)[:wanted]
        _, first, counts = np.unique(sample.identities(), return_index=True, return_counts=True)
        return Frame(sample[first], counts / len(sample), len(sample))


@dataclass(frozen=True)
class Pick:
    """One draw. The arrays have an item for each row of the chances that were given, and a last one for any."""

    place: int
    probability: float
    max_weight: float
    chance: Floats
    expected: Floats
    max_weighted_chance: Floats


def _order(odds: Floats, stays: Bools, count: int, rng: np.random.Generator) -> Ints:
    """Each place comes up after an exponential wait at the rate of its odds: once, or again and again if it stays."""
    promptness = odds / rng.standard_exponential(len(odds))
    if not stays.any():
        return highest(promptness, count)
    total = odds[stays].sum()
    places = np.r_[np.flatnonzero(~stays), rng.choice(np.flatnonzero(stays), count, p=odds[stays] / total)]
    return np.asarray(
        places[highest(np.r_[promptness[~stays], total / rng.standard_exponential(count).cumsum()], count)]
    )


def draw(
    shares: Floats, stays: Bools, chances: Floats, count: int, rng: np.random.Generator
) -> Iterator[Pick]:
    """Up to `count` places of `shares` (n,), given chances of failure (requirements, n). Only one that `stays` recurs.

    Most of the probability follows service, which guards against a wrong model. The rest is shared among the
    requirements: half follows the chance p, which proves the rate's lower end, and half √(p(1 − p)), which
    gives the least variance if the model is right.
    """
    guides = [g for p in chances for g in (p, np.sqrt(p * (1 - p))) if shares @ g > 1e-200]
    density = np.full(len(shares), (UNGUIDED if guides else 1) / shares.sum())
    for guide in guides:
        density += (1 - UNGUIDED) / len(guides) * guide / (shares @ guide)
    odds, chances = shares * density, np.vstack([chances, 1 - np.prod(1 - chances, axis=0)])
    places = _order(odds, stays, count, rng)
    others = np.ones(len(shares), dtype=bool)
    others[places] = stays[places]
    other_odds, other_failures = odds[others].sum(), chances @ (shares * others)
    most, most_chance = 1 / density.min(), (chances / density).max(1)
    for turn, place in enumerate(places.tolist()):
        left = places[turn:][~stays[places[turn:]]]
        total = float(other_odds + odds[left].sum())
        expected = other_failures + chances[:, left] @ shares[left]
        yield Pick(place, odds[place] / total, most * total, chances[:, place], expected, most_chance * total)


def failure_chances(parts: Sequence[Evidence], points: Points, rng: np.random.Generator) -> Floats:
    """(requirements, m), from the search's own model. It is 0 while the target's scores are all equal."""
    rows = []
    for evidence in parts:
        model, errors = FailureModel(evidence), ErrorModel(evidence)
        if not model.gives_chances:
            rows.append(np.zeros(len(points)))
            continue
        ask = partial(_chances, model, errors)
        # A pool's rows each have a proxy result of their own, which no neighbour can stand in for.
        rows.append(ask(points) if evidence.domain.rows else _interpolated(ask, points, rng))
    return np.array(rows)


def _chances(model: FailureModel, errors: ErrorModel, points: Points) -> Floats:
    chances = model.probability(points)
    assert chances is not None
    return chances * (1 - errors.chances(points))


def _interpolated(ask: Callable[[Points], Floats], points: Points, rng: np.random.Generator) -> Floats:
    """Asks at a few points, lets trees guess the rest, and does the same again among the likeliest eighth."""
    if len(points) <= _ASKED_IN_FULL:
        return ask(points)
    from sklearn.ensemble import ExtraTreesRegressor

    probes = points[rng.choice(len(points), _PROBES, replace=False)]
    # A low root keeps apart the small chances, among which the rare failures lie.
    trees = ExtraTreesRegressor(4, random_state=0).fit(probes.x, ask(probes) ** 0.125)
    roots = trees.predict(points.x)
    likeliest: Ints = np.argpartition(-roots, len(points) // _KEPT)[: len(points) // _KEPT]
    chances = np.square(np.square(np.square(roots))).clip(0, 1)
    chances[likeliest] = _interpolated(ask, points[likeliest], rng)
    return np.asarray(chances)


def closed_scenarios(snapshot: Snapshot) -> Points:
    """Those that no draw runs again: a person skipped or changed them, or they gave only errors."""
    state = snapshot.state
    runs = [run for run in state.runs.values() if state.campaign.target.counts(run.version)]
    declined = [run.as_planned for run in runs if run.planned or (run.state == "skipped" and run.original)]
    erred = snapshot.points([run for run in runs if run.state == "error"])
    return Points.join([snapshot.points(declined), erred.without(snapshot.points(state.counted))])


class Sampler:
    """It serves one distribution and one version of the target."""

    def __init__(self, domain: Domain, seed: int, frame_number: int) -> None:
        self._domain, self._seed, self._frame_number = domain, seed, frame_number

    @cached_property
    def _frame(self) -> Frame:
        return Frame.of(self._domain, generator(self._seed, "frame", self._frame_number))

    @cached_property
    def _identities(self) -> np.ndarray:
        return self._frame.points.identities()

    def _holds(self, points: Points) -> Bools:
        """Which of the frame's scenarios are among these."""
        return np.isin(self._identities, points.identities())

    def _gone(self, snapshot: Snapshot) -> Bools:
        """Which of them have left, by the records."""
        state = snapshot.state
        runs = [
            state.runs[record.id].as_planned for record in state.sampled if record.id and not record.stays
        ]
        return self._holds(snapshot.points(runs))

    def _staying(self, snapshot: Snapshot) -> Bools:
        """Those that may be drawn again: the budget would draw each more than once, and the target may be noisy."""
        least = max(1 / snapshot.campaign.scenario_budget, 1 / (self._frame.size or np.inf))
        common: Bools = self._frame.shares > least * (1 + 1e-9)
        if not common.any() or is_exact(snapshot):
            return np.zeros(len(common), dtype=bool)
        return common & ~self._gone(snapshot) & ~self._holds(closed_scenarios(snapshot))

    def taken_since(self, snapshot: Snapshot, evidence: Evidence) -> list[Sampled]:
        """A record for each scenario that was run since the last draw, so that what has left the frame is known."""
        state, frame, staying = snapshot.state, self._frame, self._staying(snapshot)
        leaves = self._holds(evidence.taken) & ~staying
        runs = [
            r.as_planned
            for r in state.runs.values()
            if r.original and state.campaign.target.counts(r.version)
        ]
        gone, recorded = self._gone(snapshot), {record.id for record in state.sampled}
        records = []
        for run, place in zip(runs, snapshot.points(runs).places_in(frame.points).tolist(), strict=True):
            plain = run.id in state.drawn_plainly and run.id not in recorded
            if place < 0 or staying[place]:
                share = float(frame.shares[place]) * (place >= 0)
                records += [Sampled(id=run.id, share=share, stays=place >= 0, plain=True)] if plain else []
            elif not gone[place]:
                gone[place] = True
                records.append(Sampled(id=run.id, share=float(frame.shares[place]), plain=plain))
        # What is left was run by an earlier version, or in place of another scenario.
        rest = frame.shares[leaves].sum() - sum(r.share for r in (*state.sampled, *records) if not r.stays)
        return [Sampled(share=float(rest)), *records] if rest > 1e-12 else records

    def as_plain(
        self, snapshot: Snapshot, evidence: Evidence, points: Points, ids: list[str]
    ) -> list[Sampled]:
        """The records of scenarios from the campaign's random sequence. One that has left the frame gets none."""
        frame, staying, records = self._frame, self._staying(snapshot), []
        gone = self._holds(evidence.taken) & ~staying
        for run_id, place in zip(ids, points.places_in(frame.points).tolist(), strict=True):
            if place < 0:
                records.append(Sampled(id=run_id, plain=True))
            elif not gone[place]:
                gone[place] = not staying[place]
                share = float(frame.shares[place])
                records.append(Sampled(id=run_id, share=share, stays=bool(staying[place]), plain=True))
        return records

    def pays(self, snapshot: Snapshot, evidence: Evidence) -> bool:
        """Whether to guide the draws. The first audit run settles it, so that the interval can allow for the choice.

        Plain draws give the narrower interval unless failures are rare, and show a rate to be under a level sooner.
        """
        state, search = snapshot.state, snapshot.campaign.search
        if any(record.probability for record in state.sampled):
            return True
        if any(state.runs[run_id].purpose == Purpose.AUDIT for run_id in state.drawn_plainly):
            return False
        rng = generator(self._seed, "guide", len(state.runs))
        points = self._domain.sample(_ASKED_IN_FULL, rng)
        parts = [evidence.by_requirement.get(name, evidence) for name in state.requirements]
        rate = float(np.mean(1 - np.prod(1 - failure_chances(parts, points, rng), axis=0)))
        return (search.level or 0) < rate < RARE

    def draw(self, snapshot: Snapshot, evidence: Evidence, ids: list[str]) -> tuple[Points, list[Sampled]]:
        """A scenario for each of these runs; fewer if the frame runs out."""
        frame, names, staying = self._frame, list(snapshot.state.requirements), self._staying(snapshot)
        free = np.flatnonzero((staying | ~self._holds(evidence.taken)) & (frame.shares > 0))
        if not len(free):
            return evidence.taken[:0], []
        rng = generator(self._seed, "audit", len(snapshot.state.runs))
        parts = [evidence.by_requirement.get(name, evidence) for name in names]
        chances = failure_chances(parts, frame.points[free], rng)
        picks = list(draw(frame.shares[free], staying[free], chances, len(ids), rng))
        records = [
            Sampled(
                id=run_id,
                share=float(frame.shares[free[pick.place]]),
                stays=bool(staying[free[pick.place]]),
                probability=float(pick.probability),
                max_weight=float(pick.max_weight),
                frame=frame.size,
                predictions={
                    name: Prediction(
                        chance=float(pick.chance[row]),
                        expected=float(pick.expected[row]),
                        max_weighted_chance=float(pick.max_weighted_chance[row]),
                    )
                    for row, name in enumerate([*names, ANY] if len(names) > 1 else names)
                },
            )
            for run_id, pick in zip(ids, picks, strict=False)
        ]
        return frame.points[free[[pick.place for pick in picks]]], records
