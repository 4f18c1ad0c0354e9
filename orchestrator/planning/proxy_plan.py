"""How one proxy's budget is divided, and which of its runs a round of the search may read.

The *fill* is a fixed space-filling sequence. *Requests* are runs that the search asks for: to pair a target
run, or to screen candidates. In a pool, a request is a place in the fill's own order, so no row runs twice.

A calibrated proxy also makes *reruns*, which `CalibrationPlan` chooses. Its fill draws its settings from the
posterior, and so runs only as far as the last `Calibrated` event lets it.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orchestrator.campaign.model import MAX_RUNS, PARTS_OF_A_BUDGET, least_budget
from orchestrator.model.evidence import Results
from orchestrator.planning.calibration_plan import Allowance, CalibrationPlan
from orchestrator.scenarios.domain import BLOCK, Ints, Points, Stored, encode_stored
from orchestrator.scenarios.sampling import Stream, proxy_fill
from orchestrator.store.calibration import Calibration
from orchestrator.store.events import (
    Calibrated,
    Event,
    Numbering,
    ProxyRequest,
    Purpose,
    Rerun,
    RerunsPlanned,
)
from orchestrator.store.folder import Folder
from orchestrator.store.proxy_log import ProxyLog
from orchestrator.store.proxy_runs import ProxyRuns
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.strategies.base import Choices, Strategy

UNMEASURED = 64  # runs that a budget in seconds is taken to hold, until one has been timed


class ProxyPlan:
    """Divides a proxy's budget among the fill (its space-filling runs), pairing and screening.

    Call its methods inside `Ledger.reading` or `Ledger.transaction`, except `visible_runs`.
    """

    def __init__(self, folder: Folder, name: str, strategy: Strategy, first_share: float) -> None:
        """`first_share` is the part of the fill that the search's first round reads."""
        self.folder, self.name, self._strategy = folder, name, strategy
        self.domain = folder.domain
        self.system = folder.campaign.systems[name]
        self._kind = self.system.kind
        self._first_share = 1.0 if self._kind.precomputed else first_share
        self.period = folder.state.periods[name]
        self.log: ProxyLog = folder.proxy(name)
        self.stream = Stream(proxy_fill(folder.domain, folder.campaign.seed, folder.state.distribution))
        self._size = int(min(MAX_RUNS, folder.domain.size))
        self._counted_outside: tuple[object, int, list[ProxyRequest]] = ((), 0, [])
        self._answered = self._stages_done = 0
        self.calibration = CalibrationPlan(folder, name) if self.system.calibrate else None

    @property
    def requests(self) -> Sequence[ProxyRequest]:
        return self.folder.state.requests.get(self.name, ())

    @property
    def used(self) -> int:
        return self.log.used_in[self.period.index]

    @property
    def seconds_left(self) -> float:
        return self.system.seconds - self.log.totals.seconds if self.system.seconds else math.inf

    @property
    def left(self) -> int:
        """The runs that the budget still covers. A budget in seconds is turned into runs at the pace so far."""
        totals = self.log.totals
        if not self._kind.automatic:
            return 0
        left = float((self.system.runs or MAX_RUNS) - totals.used)
        if self.system.seconds:
            paced = self.seconds_left * totals.used / max(totals.seconds, 1e-6)
            left = math.ceil(min(left, paced if totals.used else UNMEASURED))
        return max(0, int(left))

    @property
    def capacity(self) -> int:
        """The runs that this period may hold, less the reruns."""
        left = self.left - self.reruns_left
        if self.calibration and not self._calibration_is_over:
            left -= max(0, self._allowance.runs - self.calibration.planned)
        return min(self._size, self.used + max(0, left))

    # Calibration

    @property
    def reruns_left(self) -> int:
        """Of those that are planned."""
        if not self.calibration:
            return 0
        made, stages = self.log.numbers[Numbering.RERUN].count_up_to, self.calibration.stages

        def left(stage: RerunsPlanned) -> int:
            return stage.end - stage.after - made(stage.end) + made(stage.after)

        while self._stages_done < len(stages) and not left(stages[self._stages_done]):
            self._stages_done += 1
        return min(sum(map(left, stages[self._stages_done :])), self.left)

    @property
    def _allowance(self) -> Allowance:
        """A pool's proxy with no budget runs each row once, and makes about as many reruns."""
        assert self.calibration
        budget = self.used + self.log.reruns_in[self.period.index] + self.left
        if not (self.system.runs or self.system.seconds):
            budget = max(PARTS_OF_A_BUDGET * self._size, least_budget(len(self.calibration.physics)))
        return self.calibration.allowance(budget)

    @property
    def posterior(self) -> Calibrated | None:
        return next(reversed(self.calibration.posteriors), None) if self.calibration else None

    @property
    def _calibration_is_over(self) -> bool:
        return bool(self.posterior and self.posterior.last and self.folder.state.target_finished)

    @property
    def released(self) -> int:
        """The number up to which the fill may run."""
        if not self.calibration:
            return MAX_RUNS + self.period.after
        return self.posterior.fill_end if self.posterior else self.period.after

    def reruns_due(self, coming: Sequence[Stored] = ()) -> list[Rerun]:
        assert self.calibration
        asked = sum(
            request.numbering == Numbering.CHOSEN or request.number > self.released
            for request in self.unanswered
        )
        promised = self.reruns_left + asked + max(0, self.released - self.unbroken) * (not self.ready)
        return self.calibration.due(self._allowance, self.left - promised, coming)

    def stage(self, due: Sequence[Rerun], calibration: Calibration | None = None) -> RerunsPlanned:
        assert self.calibration
        # After a restore from a backup, the proxy's log may know higher numbers than the ledger.
        after = max(self.folder.state.last_rerun[self.name], self.log.numbers[Numbering.RERUN].highest)
        return self.calibration.stage(due, after, calibration)

    @property
    def _to_release(self) -> int:
        """As far as the next round reads, once no stage is due before it. The last posterior releases the rest."""
        state = self.folder.state
        if state.target_finished:
            return self.period.after + min(self._size, self.used + self.left)
        waits = not state.counted and (state.initial_left or state.open)
        return self.released if waits else self.visible_end

    @property
    def calibration_due(self) -> bool:
        """Whether a new posterior would change anything."""
        if not self.calibration:
            return False
        basis = self.posterior.basis if self.posterior else None
        is_stale = basis != self.calibration.basis(self.folder.state) and bool(self.folder.state.counted)
        return is_stale or self._to_release > self.released or bool(self.reruns_due())

    def calibrate(self, calibration: Calibration, read: State, seconds: float) -> list[Event]:
        """The new posterior; and the next stage of reruns, or else more of the fill. The fit has `read` that state."""
        assert self.calibration
        due = self.reruns_due()
        end = self.released if due else max(self.released, self._to_release)
        last = not due and self.folder.state.target_finished
        posterior = self.calibration.posterior(calibration, read, end, seconds, last=last)
        return [posterior, self.stage(due, calibration)] if due else [posterior]

    # The fill and the requests

    @property
    def _kept(self) -> tuple[int, int]:
        """The runs kept back from the fill, for screening and for pairing."""
        capacity, campaign = self.capacity, self.folder.campaign
        if capacity >= self._size:
            return 0, 0
        screening = 0
        if self._strategy.screening_stages:
            screening = min(capacity, self._strategy.screening_runs(capacity, campaign.scenario_budget))
        if self.calibration:  # only the scenarios that are not rerun need pairing
            unpaired = max(0, campaign.scenario_budget - self._allowance.scenarios)
            pairing = min(unpaired, capacity // 4)
            return min(screening, capacity // 2 - pairing), pairing
        pairing = max(min(campaign.initial, capacity // 2), capacity // 2 - screening, capacity // 10)
        room = max(0, capacity - max(1, capacity // 10))  # a search needs some fill to start from
        pairing = min(pairing, campaign.scenario_budget, capacity - screening, room)
        return min(screening, room - pairing), pairing

    @property
    def fill_end(self) -> int:
        """The number of the fill's last run."""
        return max(self.period.seen, self.period.after + self.capacity - sum(self._kept))

    @property
    def spare(self) -> int:
        """How many more requests outside the fill the budget covers."""
        end = self.fill_end
        return max(0, self.capacity - (end - self.period.after) - len(self._outside_fill))

    @property
    def _outside_fill(self) -> list[ProxyRequest]:
        """The requests that take runs from those kept back."""
        requests, end = self.requests, self.fill_end
        if self._counted_outside[0] is not requests or self._counted_outside[1] != end:
            outside = [r for r in requests if r.numbering == Numbering.CHOSEN or r.number > end]
            self._counted_outside = requests, end, outside
        return self._counted_outside[2]

    @property
    def visible_end(self) -> int:
        """The number of the last fill run that the next round reads. Each round reads a larger share."""
        state, campaign = self.folder.state, self.folder.campaign
        progress = state.searched / max(1, campaign.scenario_budget - campaign.initial)
        # A calibrated proxy's later runs have better settings, so its fill lasts to the end.
        share = (1 + progress) / 2 if self.calibration else self._first_share + progress
        if share >= 1:
            return self.fill_end
        after = self.period.after
        return max(self.period.seen, after + math.ceil(share * (self.fill_end - after)))

    def recorded(self, numbering: Numbering, number: int) -> bool:
        return number in self.log.numbers[numbering]

    @property
    def unanswered(self) -> list[ProxyRequest]:
        requests = self.requests
        while self._answered < len(requests) and self.recorded(*requests[self._answered].key):
            self._answered += 1
        return [request for request in requests[self._answered :] if not self.recorded(*request.key)]

    @property
    def spent(self) -> bool:
        return self.used >= self.capacity and not self.reruns_left

    @property
    def ready(self) -> bool:
        """Whether all that the next round reads is there."""
        filled = self.unbroken >= min(self.visible_end, self.released)
        return self.spent or (filled and not self.unanswered and not self.reruns_left)

    @property
    def unbroken(self) -> int:
        """The number up to which every run of the fill is recorded."""
        return self.log.numbers[Numbering.FILL].unbroken_after(self.period.after)

    def visible_runs(self, snapshot: Snapshot) -> ProxyRuns:
        """What the next round reads."""
        runs = snapshot.proxy_runs(self.name)
        with self.folder.reading():
            end = MAX_RUNS if self.system.seconds else self.visible_end
            asked = [request.number for request in self.requests if request.numbering == Numbering.FILL]
        visible = (runs.numbering != Numbering.FILL) | (runs.number <= end) | np.isin(runs.number, asked)
        return runs if visible.all() else runs[visible]

    def screening_share(self, calls_left: int) -> int:
        """The runs for one of the calls to `Strategy.screen` that are still to come."""
        screening, _ = self._kept
        reserved = min(self._pairing_left, self.folder.state.unplanned)
        return math.ceil(max(0, self.spare - reserved) / calls_left) if screening else 0

    @property
    def _pairing_left(self) -> int:
        paid = sum(request.purpose == Purpose.PAIRING for request in self._outside_fill)
        return max(0, self._kept[1] - paid)

    @cached_property
    def _member_places(self) -> Ints:
        return np.argsort(self.stream.at(range(self._size)).member)

    def _places_in_fill(self, points: Points) -> Ints:
        """Or -1. In an endless space, only a scenario with a weight of its own comes up in the fill, and early."""
        if self.domain.is_finite:
            return self._member_places[points.member]
        if self.domain.has_distribution and self.capacity:
            return points.places_in(self.stream.at(range(min(self.capacity, BLOCK))))
        return np.full(len(points), -1)

    def request(self, choices: Choices, purpose: Purpose, known: Results, batch: int) -> list[ProxyRequest]:
        """Requests for those of the scenarios that are new to the proxy and within its budget."""
        if not self._kind.automatic or not len(choices.points):
            return []
        setting = {}
        if self.calibration:
            setting = self.posterior.centre if self.posterior else self.calibration.physics.nominal
        room, end, domain, points = self.spare, self.fill_end, self.domain, choices.points
        if purpose == Purpose.PAIRING and self._kept[0]:
            room = min(room, self._pairing_left)
        # After a restore from a backup, the proxy's log may know higher numbers than the ledger.
        chosen = max(self.folder.state.chosen[self.name], self.log.numbers[Numbering.CHOSEN].highest)
        asked = encode_stored(domain, [(request.scenario, request.row) for request in self.requests])
        new = (points.places_in(known.points) < 0) & (points.places_in(asked) < 0)
        new &= (points.places_in(points) == np.arange(len(points))) & domain.contains(points)
        indices, requests = np.flatnonzero(new).tolist(), []
        places = self._places_in_fill(points[indices]).tolist()
        for index, place, (scenario, row) in zip(indices, places, domain.store(points[indices]), strict=True):
            numbering, number = Numbering.CHOSEN, chosen + 1
            if place >= 0:
                numbering, number = Numbering.FILL, self.period.after + 1 + place
            if numbering == Numbering.CHOSEN or number > end:
                if room <= 0:
                    continue
                room, chosen = room - 1, chosen + 1
            elif self._kind.precomputed:
                continue  # the whole fill is read before any round
            requests.append(
                ProxyRequest(
                    numbering=numbering,
                    number=number,
                    purpose=purpose,
                    batch=batch,
                    scenario=scenario,
                    row=row,
                    reason=choices.reasons[index],
                    setting=setting,
                )
            )
        return requests
