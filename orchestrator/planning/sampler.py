"""Audit runs: scenarios drawn for the failure rate, each with its probability on record."""

from functools import cached_property

import numpy as np

from orchestrator.campaign.sequences import generator
from orchestrator.domain import Domain, Points
from orchestrator.ledger.events import ANY, Prediction, Sampled
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.strategies import importance
from orchestrator.strategies.base import Evidence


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

    def _holds(self, points: Points) -> np.ndarray:
        """Which of the frame's scenarios are among these."""
        return np.isin(self._identities, points.identities())

    def taken_since(self, snapshot: Snapshot, evidence: Evidence) -> list[Sampled]:
        """A record for each scenario that has left the frame since the last draw, so that its share is known."""
        state, frame = snapshot.state, self._frame
        taken = self._holds(evidence.taken)
        shares = dict(zip(self._identities[taken].tolist(), frame.shares[taken].tolist(), strict=True))
        runs = [run.as_planned for run in state.runs.values() if run.original]
        identities = dict(zip((r.id for r in runs), snapshot.points(runs).identities().tolist(), strict=True))
        recorded = {record.id for record in state.sampled}
        for run in runs:
            if run.id in recorded:
                shares.pop(identities[run.id], None)
        records = []
        for run in runs:
            if run.id not in recorded and state.campaign.target.counts(run.version):
                share, plain = shares.pop(identities[run.id], 0.0), run.id in state.drawn_plainly
                if share or plain:
                    records.append(Sampled(id=run.id, share=share, plain=plain))
        # What is left was run by an earlier version, or in place of another scenario.
        rest = frame.shares[taken].sum() - sum(record.share for record in (*state.sampled, *records))
        return [Sampled(share=float(rest)), *records] if rest > 1e-12 else records

    def as_plain(self, points: Points, ids: list[str]) -> list[Sampled]:
        """The records of new scenarios from the campaign's random sequence."""
        shares = np.r_[self._frame.shares, 0.0][points.places_in(self._frame.points)].tolist()
        return [Sampled(id=i, share=share, plain=True) for i, share in zip(ids, shares, strict=True)]

    def draw(self, snapshot: Snapshot, evidence: Evidence, ids: list[str]) -> tuple[Points, list[Sampled]]:
        """A scenario for each of these runs; fewer if the frame runs out."""
        frame, names = self._frame, list(snapshot.state.requirements)
        free = np.flatnonzero(~self._holds(evidence.taken) & (frame.shares > 0))
        if not len(free):
            return evidence.taken[:0], []
        rng = generator(self._seed, "audit", len(snapshot.state.runs))
        parts = [evidence.by_requirement.get(name, evidence) for name in names]
        chances = importance.failure_chances(parts, frame.points[free], rng)
        picks = list(importance.draw(frame.shares[free], chances, len(ids), rng))
        records = [
            Sampled(
                id=run_id,
                share=float(frame.shares[free[pick.place]]),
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
