"""Choosing scenarios from a snapshot: at random, or by the strategy. Nothing here writes or waits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from orchestrator.builds.repeats import Repeat, checks_due
from orchestrator.campaign.model import Campaign
from orchestrator.compare.scenes import NextScene, Scenes
from orchestrator.envelope.region import fresh_draws, inside, safest_rule
from orchestrator.envelope.tries import Step, next_step
from orchestrator.errors import WeakspotError
from orchestrator.model.evidence import Evidence
from orchestrator.rate.sampling import Sampler, closed_scenarios
from orchestrator.scenarios.changeover import quickest_order
from orchestrator.scenarios.domain import Domain, Ints, Points
from orchestrator.scenarios.sampling import Stream, generator, random_draws
from orchestrator.store.events import EnvelopeFrozen, Purpose, Sampled, SceneDrawn
from orchestrator.store.proxy_runs import ProxyRuns
from orchestrator.store.scores import MOST_REPEATS, is_exact
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.strategies.base import Choices, Screening, Strategy

MAX_REDRAWS = 200_000  # random scenarios in a row that were all taken, after which none is thought left
MAX_REPEATS = 2_000  # the same with a distribution, where each repeat is recorded
UNLIKELY_REASON = "drawn evenly, as the likely scenarios have all been run"
INITIAL_REASON = "drawn at random, to start with"
PLAIN_REASON = "drawn at random, for the failure rate"
ENVELOPE_REASON = "drawn at random from inside the envelope, to test it"
AGAIN_REASON = "drawn at random once more, and run again since the target may be noisy"


@dataclass
class Batch:
    """Scenarios for the target, each with its purpose and its reason."""

    points: Points
    wanted: int
    draws: int  # how far it has used the random sequence
    purposes: list[Purpose] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    redrawn: list[str] = field(default_factory=list)  # earlier runs that the random sequence reached
    repeated: list[int] = field(default_factory=list)  # places in this batch that it reached once more
    sampled: list[Sampled] = field(default_factory=list)
    repeats: list[Repeat] = field(default_factory=list)
    plain: bool = False  # its audit runs are drawn as in service
    scenes: list[SceneDrawn] = field(default_factory=list)
    frozen: EnvelopeFrozen | None = None  # just before it

    def add(self, points: Points, purpose: Purpose, reasons: list[str]) -> None:
        self.points = Points.join([self.points, points])
        self.purposes += [purpose] * len(points)
        self.reasons += reasons

    def reorder(self, order: Ints, ids: list[str]) -> None:
        """`ids` are those of the places. The record of the draws keeps the order in which they were made."""
        places = np.argsort(order).tolist()
        renamed = {old: ids[place] for old, place in zip(ids, places, strict=True)}
        self.points, self.repeated = self.points[order], [places[place] for place in self.repeated]
        self.purposes, self.reasons = [self.purposes[n] for n in order], [self.reasons[n] for n in order]
        self.sampled = [
            each.model_copy(update={"id": renamed[each.id]}) if each.id in renamed else each
            for each in self.sampled
        ]


def _audit_reason(record: Sampled) -> str:
    assert record.probability
    return f"drawn for the failure rate, with {record.probability / record.share:.3g} times its chance in service"


class Proposer:
    def __init__(self, campaign: Campaign, domain: Domain, strategy: Strategy, state: State) -> None:
        self._campaign, self._domain, self._strategy = campaign, domain, strategy
        self._random = Stream(random_draws(domain, campaign.seed, state.distribution))
        self._sampler = Sampler(domain, campaign.seed, state.frame_number)
        self._scenes = Scenes(self._random)
        self._regions: dict[str, Domain] = {}  # of envelopes, by their rule

    def batch(self, snapshot: Snapshot, evidence: Evidence, size: int) -> Batch | None:
        """Up to `size` scenarios: initial ones while any are left, and then audits and searched ones.

        The repeats that settle a change from an earlier build come on top. None where open runs must end first.
        """
        step = next_step(snapshot.state) if self._campaign.search.goal == "envelope" else Step("map", size)
        if step.kind in ("wait", "end"):
            return None
        if step.kind == "map":
            batch = self._chosen(snapshot, evidence, min(size, step.runs))
        else:
            batch = self._envelope_tests(snapshot, evidence, step, min(size, step.runs))
        if evidence.at_the_rig is not None and len(batch.points):
            order = quickest_order(self._domain, batch.points, evidence.at_the_rig)
            batch.reorder(order, self._next_ids(snapshot.state, len(order)))
        return batch

    def scenes(
        self,
        snapshot: Snapshot,
        evidence: Evidence,
        proxies: Sequence[ProxyRuns],
        alive: list[str],
        count: int,
    ) -> Batch:
        """Up to `count` whole scenes of a comparison. Within each, the candidates come in random order."""
        state, drawn = snapshot.state, list[NextScene]()
        batch = Batch(evidence.taken[:0], count, state.draws)
        self._scenes.read(snapshot, proxies)
        while len(drawn) < min(count, state.unplanned // len(alive)) and (
            scene := self._scenes.at(snapshot, batch.draws)
        ):
            drawn.append(scene)
            batch.draws = scene.draws
        order = list(range(len(drawn)))
        if evidence.at_the_rig is not None and drawn:
            firsts = Points.join([scene.points[:1] for scene in drawn])
            order = quickest_order(self._domain, firsts, evidence.at_the_rig).tolist()
        records = {}
        for place in order:
            scene, number = drawn[place], len(state.scenes) + place + 1
            names = [
                alive[n] for n in generator(self._campaign.seed, "order", scene.draws).permutation(len(alive))
            ]
            ids = {name: state.next_id(len(batch.points) + turn) for turn, name in enumerate(names)}
            records[place] = SceneDrawn(ids=ids, guess=scene.guess, others=scene.others)
            points = scene.points[list(map(self._campaign.candidates.index, names))]
            batch.add(
                points, Purpose.COMPARE, [f"scene {number} of the comparison, drawn at random"] * len(names)
            )
        batch.scenes = [records[place] for place in sorted(records)]
        return batch

    def _envelope_tests(self, snapshot: Snapshot, evidence: Evidence, step: Step, count: int) -> Batch:
        state = snapshot.state
        batch, frozen = Batch(evidence.taken[:0], count, state.draws), state.envelopes[-1:]
        if step.kind == "freeze":
            rule, share = safest_rule(
                snapshot, evidence, step.runs, frozen[0][0].share if frozen else math.inf
            )
            batch.frozen = EnvelopeFrozen(rule=str(rule), share=share, tests=step.runs, risk=step.risk)
        text = (batch.frozen or frozen[0][0]).rule
        if text not in self._regions:
            self._regions[text] = inside(snapshot, text)
        rng = generator(self._campaign.seed, "envelope", len(state.runs))
        points = fresh_draws(snapshot, self._regions[text], min(count, state.unplanned), rng)
        batch.add(points, Purpose.ENVELOPE, [ENVELOPE_REASON] * len(points))
        return batch

    def _chosen(self, snapshot: Snapshot, evidence: Evidence, size: int) -> Batch:
        state, replicates = snapshot.state, self._campaign.target.replicates
        if state.initial_left:
            count = min(size, math.ceil(state.unplanned / replicates), state.initial_left)
            return self._initial(snapshot, evidence, count)
        checks = checks_due(snapshot, evidence, size * replicates)
        count = min(size, math.ceil((state.unplanned - len(checks.repeats)) / replicates))
        share = self._campaign.search.audit_share
        audits = math.floor((state.searched + count) * share + 1e-9) - math.floor(
            state.searched * share + 1e-9
        )
        batch = Batch(evidence.taken[:0], count, state.draws, repeats=checks.repeats)
        if audits and not self._sampler.pays(snapshot, evidence):
            drawn_plainly = self._plain(snapshot, evidence, audits)
            batch = replace(drawn_plainly, repeats=checks.repeats, plain=True)
            count -= audits - drawn_plainly.wanted  # a few repeats may show that no more are needed
            batch.purposes = [Purpose.AUDIT] * len(batch.points)
            batch.reasons = [PLAIN_REASON if why == INITIAL_REASON else why for why in batch.reasons]
            batch.wanted = count
        elif audits:
            points, drawn = self._sampler.draw(snapshot, evidence, self._next_ids(state, audits))
            batch.add(points, Purpose.AUDIT, [_audit_reason(record) for record in drawn])
            batch.sampled = self._sampler.taken_since(snapshot, evidence) + drawn
        witnesses = self.runnable(checks.witnesses, Points.join([evidence.taken, batch.points]))
        room = count - len(batch.points)
        batch.add(witnesses.points[:room], Purpose.SEARCH, list(witnesses.reasons[:room]))
        if missing := count - len(batch.points):
            choices = self._search(evidence, batch.points, missing, len(state.runs))
            batch.add(choices.points[:missing], Purpose.SEARCH, list(choices.reasons[:missing]))
        return batch

    def _next_ids(self, state: State, count: int) -> list[str]:
        """Of the first run of each of the batch's first scenarios."""
        return [state.next_id(place * self._campaign.target.replicates) for place in range(count)]

    def _plain(self, snapshot: Snapshot, evidence: Evidence, count: int) -> Batch:
        batch = self.draw(snapshot, evidence, count)
        if snapshot.state.sampled:
            ids = self._next_ids(snapshot.state, len(batch.points))
            plain = self._sampler.as_plain(snapshot, evidence, batch.points, ids)
            batch.sampled = self._sampler.taken_since(snapshot, evidence) + plain
        return batch

    def _initial(self, snapshot: Snapshot, evidence: Evidence, count: int) -> Batch:
        batch = self._plain(snapshot, evidence, count)
        if self._domain.has_distribution and (missing := batch.wanted - len(batch.points)):
            rng = generator(self._campaign.seed, "unlikely", len(snapshot.state.runs))
            points = self._domain.draw_untaken(missing, Points.join([evidence.taken, batch.points]), rng)
            batch.add(points, Purpose.SEARCH, [UNLIKELY_REASON] * len(points))
        return batch

    def draw(self, snapshot: Snapshot, evidence: Evidence, count: int) -> Batch:
        """The next scenarios of the campaign's random sequence.

        A draw of a scenario that the target has had is noted, and that run counts for it. But a run counts for one draw
        only, and the next is run again, unless the target has shown that it repeats itself.
        """
        state = snapshot.state
        batch = Batch(evidence.taken[:0], count, state.draws)
        if not count:
            return batch
        runs = list(state.runs.values())
        runs += [run for run in runs if run.planned]  # as in `taken`, where they stand once more as planned
        identities = evidence.taken.identities().tolist()
        owners = {i: run for i, run in zip(identities, runs, strict=True) if run.original}
        taken, closed = set(identities), set(closed_scenarios(snapshot).identities().tolist())
        # With a distribution the likely scenarios recur, so those of an earlier version can't be left out.
        counts, weighted = state.campaign.target.counts, self._domain.has_distribution
        used = {
            i for i, r in owners.items() if state.times_drawn[r.id] or (weighted and not counts(r.version))
        }
        exact, places, again, passed_over = is_exact(snapshot), dict[int, int](), 0, 0
        most = MAX_REPEATS if weighted else MAX_REDRAWS
        while len(batch.points) < batch.wanted and passed_over < most and self._random.reaches(batch.draws):
            point = self._random.at([batch.draws])
            batch.draws += 1
            identity = int(point.identities()[0])
            if identity in used and identity not in closed and not exact:
                batch.add(point, Purpose.INITIAL, [AGAIN_REASON])
                again += 1
            elif identity in taken:
                batch.redrawn += [owners[identity].id] if identity in owners else []
                passed_over += 1
            elif identity in places:
                batch.repeated.append(places[identity])
                passed_over += 1
            else:
                places[identity] = len(batch.points)
                batch.add(point, Purpose.INITIAL, [INITIAL_REASON])
            used.add(identity)
            if again == MOST_REPEATS:  # their results may show that no more are needed
                batch.wanted = len(batch.points)
        return batch

    def _search(self, evidence: Evidence, drawn: Points, count: int, runs: int) -> Choices:
        evidence = evidence.with_runs(
            taken=Points.join([evidence.taken, drawn]),
            pending=Points.join([evidence.pending, drawn]),
            runs_left=math.ceil(evidence.runs_left / self._campaign.target.replicates),
        )
        offered = self._strategy.propose(evidence, count, generator(self._campaign.seed, "propose", runs))
        choices = self.runnable(offered, evidence.taken)
        if len(offered.points) and not len(choices.points):
            raise WeakspotError(
                f"The strategy {self._campaign.search.strategy!r} offers only scenarios that were taken or that "
                "break a constraint. Choose another with --strategy."
            )
        return choices

    def screening(self, snapshot: Snapshot, evidence: Evidence, call: Screening) -> Choices:
        """The scenarios that one proxy should run before the next batch."""
        rng = generator(self._campaign.seed, "screen", len(snapshot.state.runs), call.stage, call.proxy)
        choices = self.runnable(self._strategy.screen(evidence, call, rng), evidence.taken[:0])
        return Choices(choices.points[: call.count], choices.reasons[: call.count])

    def runnable(self, choices: Choices, taken: Points) -> Choices:
        """Drops what is invalid, taken or repeated. A strategy may be a plug-in, so no promise rests on it."""
        points = choices.points
        if not len(points):
            return choices
        if points.x.shape[1:] != (self._domain.dims,) or len(choices.reasons) < len(points):
            raise WeakspotError(
                f"The strategy {self._campaign.search.strategy!r} must give rows of {self._domain.dims} numbers, "
                "and a reason for each. Choose another with --strategy."
            )
        if self._domain.rows and (members := self._domain.members):  # the row is what is run, whatever x says
            valid = (points.member >= 0) & (points.member < len(members))
            points = members[np.where(valid, points.member, 0)]
        else:
            points, valid = self._domain.snap(np.nan_to_num(points.x))
            valid = valid & ~np.isnan(choices.points.x).any(axis=1)
        valid &= (points.places_in(taken) < 0) & (points.places_in(points) == np.arange(len(points)))
        return Choices(points[valid], tuple(choices.reasons[index] for index in np.flatnonzero(valid)))
