"""Audit runs: scenarios drawn for the failure rate, each with its probability on record."""

from functools import cached_property

import numpy as np

from orchestrator.campaign.sequences import generator
from orchestrator.domain import Bools, Domain, Points
from orchestrator.findings.scores import is_exact
from orchestrator.ledger.events import ANY, Prediction, Sampled
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.strategies import importance
from orchestrator.strategies.base import Evidence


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
    def _frame(self) -> importance.Frame:
        return importance.Frame.of(self._domain, generator(self._seed, "frame", self._frame_number))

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

    def draw(self, snapshot: Snapshot, evidence: Evidence, ids: list[str]) -> tuple[Points, list[Sampled]]:
        """A scenario for each of these runs; fewer if the frame runs out."""
        frame, names, staying = self._frame, list(snapshot.state.requirements), self._staying(snapshot)
        free = np.flatnonzero((staying | ~self._holds(evidence.taken)) & (frame.shares > 0))
        if not len(free):
            return evidence.taken[:0], []
        rng = generator(self._seed, "audit", len(snapshot.state.runs))
        parts = [evidence.by_requirement.get(name, evidence) for name in names]
        chances = importance.failure_chances(parts, frame.points[free], rng)
        picks = list(importance.draw(frame.shares[free], staying[free], chances, len(ids), rng))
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
