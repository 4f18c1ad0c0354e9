"""The acquisition step: from the ledger to the next target runs, and to the proxy runs that prepare them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from orchestrator.campaign.space import Space
from orchestrator.domain import Points
from orchestrator.driver.folder import Folder
from orchestrator.driver.planning.proxy_plan import PAIRING, ProxyPlan
from orchestrator.driver.planning.streams import Stream, generator, run_seeds
from orchestrator.errors import WeakspotError
from orchestrator.ledger.ledger import Events
from orchestrator.strategies.base import Choices, Evidence, Screening, Strategy

MAX_REDRAWS = 200_000  # random scenarios in a row that were all taken, after which none is thought left
RANDOM_REASONS = {
    "initial": "drawn at random, to start with",
    "audit": "drawn at random, for the failure rate",
}


@dataclass
class Batch:
    points: Points
    draws: int  # how far it has used the random sequence
    origins: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    redrawn: list[str] = field(default_factory=list)

    def add(self, points: Points, origin: str, reasons: list[str]) -> None:
        self.points = Points.join([self.points, points])
        self.origins += [origin] * len(points)
        self.reasons += reasons


class Planner:
    """It thinks outside the ledger's lock, and drops a plan that another process has overtaken."""

    def __init__(self, folder: Folder, strategy: Strategy | None = None, *, by_hand: bool) -> None:
        """`by_hand` says that the target's runs are left to `ask` and `tell`."""
        self.folder, self.strategy = folder, strategy or folder.loaded.strategy()
        campaign = self._campaign = folder.campaign
        self.plans = [
            ProxyPlan(folder, name, self.strategy, by_hand=by_hand) for name in campaign.proxy_systems
        ]
        rng = generator(campaign.seed, "draw", folder.state.distribution)
        self._random = Stream(folder.domain.stream(rng, even=False))
        self.by_hand = by_hand
        self._paired_ahead = False

    def step(self) -> bool:
        """Does the next piece of a driver's planning. False if there is none, or it waits for results."""
        if self.by_hand and not self._paired_ahead:
            return self._pair_ahead()
        with self.folder.ledger.reading() as state:
            if self.closed or not (self.by_hand or state.idle):
                return False
            starting = 0 if self.by_hand else state.initial_left
            if not starting and not all(plan.ready for plan in self.plans):
                return False
            screening = not starting and state.stages < self.strategy.screening_stages
        if screening:
            self._screen()
        else:
            self.propose(starting or self._campaign.search.batch, self._fixed_evidence)
        return True

    @property
    def closed(self) -> bool:
        """Whether a driver has nothing more to plan, as things stand."""
        state = self.folder.state
        if self.by_hand:
            return self._paired_ahead and (
                not state.unplanned or state.stages >= self.strategy.screening_stages
            )
        return not state.unplanned

    @property
    def outdated(self) -> bool:
        """Whether another process has changed the campaign since this planner was made."""
        return self.folder.campaign != self._campaign

    def _fixed_evidence(self) -> Evidence:
        return self.folder.evidence([plan.results() for plan in self.plans])

    def propose(self, scenarios: int, gather: Callable[[], Evidence]) -> None:
        """Adds a batch of up to this many scenarios: initial ones while any are left, else searched ones."""
        began = time.perf_counter()
        with self.folder.ledger.reading() as state:
            known, starting, searched = len(state.runs), state.initial_left, state.searched
            count = min(
                scenarios,
                starting or scenarios,
                math.ceil(state.unplanned / self._campaign.target.replicates),
            )
            number = 0 if starting and state.batch <= 0 else max(state.batch, 0) + 1
        evidence = gather()
        if starting:
            batch = self._draw(count, "initial", evidence)
        else:
            share = self._campaign.search.audit
            audits = math.floor((searched + count) * share + 1e-9) - math.floor(searched * share + 1e-9)
            batch = self._draw(audits, "audit", evidence)
            self._search(batch, count - len(batch.points), evidence, known)
        seconds = 0 if starting else round(time.perf_counter() - began, 3)
        with self.folder.ledger.transaction() as events:
            if len(state.runs) == known and not self.outdated:
                self._add_runs(events, batch, number)
                ending = {"redrawn": batch.redrawn, "exhausted": len(batch.points) == 0 < count}
                events.add("planned", batch=number, draws=batch.draws, seconds=seconds, **ending)
                self._pair(events, batch.points, evidence, number)

    def _draw(self, count: int, origin: str, evidence: Evidence) -> Batch:
        with self.folder.ledger.reading() as state:
            batch = Batch(evidence.taken[:0], state.draws)
            originals = [run for run in state.runs.values() if run.original] if count else []
            owners = dict(zip(self.folder.points(originals).identities(), originals, strict=True))
        taken, misses = set(evidence.taken.identities()), 0
        while len(batch.points) < count and misses < MAX_REDRAWS and self._random.reaches(batch.draws):
            point = self._random.at([batch.draws])
            batch.draws += 1
            if (identity := point.identities()[0]) not in taken:
                taken.add(identity)
                batch.add(point, origin, [RANDOM_REASONS[origin]])
                continue
            misses += 1
            if identity in owners:
                batch.redrawn.append(owners[identity].id)
        return batch

    def _search(self, batch: Batch, count: int, evidence: Evidence, known: int) -> None:
        if count <= 0:
            return
        evidence = replace(
            evidence,
            taken=Points.join([evidence.taken, batch.points]),
            pending=Points.join([evidence.pending, batch.points]),
            runs_left=math.ceil(evidence.runs_left / self._campaign.target.replicates),
        )
        offered = self.strategy.propose(evidence, count, generator(self._campaign.seed, "propose", known))
        choices = self._settable(offered, evidence.taken)
        if len(offered.points) and not len(choices.points):
            raise WeakspotError(
                f"The strategy {self._campaign.search.strategy!r} offers only scenarios that were taken or that "
                "break a constraint. Choose another with --strategy."
            )
        batch.add(choices.points[:count], "search", list(choices.reasons[:count]))

    def _settable(self, choices: Choices, taken: Points) -> Choices:
        """A strategy may come from another package, so the promises don't rest on it."""
        domain, points = self.folder.domain, choices.points
        if not len(points):
            return choices
        if points.x.shape[1:] != (domain.dims,) or len(choices.reasons) < len(points):
            raise WeakspotError(
                f"The strategy {self._campaign.search.strategy!r} must give rows of {domain.dims} numbers, and a "
                "reason for each. Choose another with --strategy."
            )
        valid = ~np.isnan(points.x).any(axis=1)
        if isinstance(domain, Space):
            points, allowed = domain.snap(np.nan_to_num(points.x))
            valid &= allowed
        else:  # the row is what is run, whatever x says
            valid = (points.rows >= 0) & (points.rows < len(domain.members))
            points = domain.members[np.where(valid, points.rows, 0)]
        valid &= (points.places_in(taken) < 0) & (points.places_in(points) == np.arange(len(points)))
        return Choices(points[valid], tuple(choices.reasons[index] for index in np.flatnonzero(valid)))

    def _add_runs(self, events: Events, batch: Batch, number: int) -> None:
        state, target = self.folder.state, self._campaign.target
        room, runs = state.unplanned, list[dict[str, Any]]()
        for (scenario, row), origin, reason in zip(
            self.folder.place(batch.points), batch.origins, batch.reasons, strict=True
        ):
            fields = {"origin": origin, "batch": number, "scenario": scenario, "row": row, "reason": reason}
            fields |= {"version": target.version, "drawn": None if origin == "search" else state.distribution}
            runs += [{**fields, "replicate": replicate} for replicate in range(min(target.replicates, room))]
        del runs[room:]
        seeds = run_seeds(self._campaign.seed, "target", range(len(state.runs), len(state.runs) + len(runs)))
        for offset, (run, seed) in enumerate(zip(runs, seeds, strict=True)):
            events.add("proposed", id=state.next_id(offset), seed=seed, **run)

    def _pair(self, events: Events, points: Points, evidence: Evidence, batch: int) -> None:
        for plan, known in zip(self.plans, evidence.proxies, strict=True):
            if requests := plan.request(points, [PAIRING] * len(points), known, batch):
                events.add("requested", system=plan.name, runs=requests)

    def _pair_ahead(self) -> bool:
        """For a manual target: pairs what it has run, and the initial scenarios that `ask` will give it."""
        evidence = self.folder.evidence()
        coming = self._draw(self.folder.state.initial_left, "initial", evidence).points
        known = self._settable(
            Choices(evidence.taken, ("",) * len(evidence.taken)), evidence.taken[:0]
        ).points
        with self.folder.ledger.transaction() as events:
            self._pair(events, Points.join([known, coming]), evidence, max(self.folder.state.batch, 0))
        self._paired_ahead = True
        return True

    def _screen(self) -> None:
        began, campaign = time.perf_counter(), self._campaign
        with self.folder.ledger.reading() as state:
            known, stage = len(state.runs), state.stages
            scenarios = math.ceil(state.unplanned / campaign.target.replicates)
            rounds = 1 if self.by_hand else math.ceil(scenarios / campaign.search.batch)
            shares = [
                plan.screening_share(max(1, rounds * self.strategy.screening_stages - stage))
                for plan in self.plans
            ]
        evidence, chosen = self._fixed_evidence() if any(shares) else None, []
        for index, (plan, share) in enumerate(zip(self.plans, shares, strict=True)):
            if evidence and share:
                call = Screening(index, share, stage, min(campaign.search.batch, scenarios))
                offered = self.strategy.screen(
                    evidence, call, generator(campaign.seed, "screen", known, stage, index)
                )
                chosen.append(
                    (plan, self._settable(offered, evidence.taken[:0]), share, evidence.proxies[index])
                )
        with self.folder.ledger.transaction() as events:
            for plan, choices, share, results in chosen:
                if requests := plan.request(
                    choices.points[:share], choices.reasons, results, max(state.batch, 0) + 1
                ):
                    events.add("requested", system=plan.name, runs=requests)
            events.add("screened", seconds=round(time.perf_counter() - began, 3))
