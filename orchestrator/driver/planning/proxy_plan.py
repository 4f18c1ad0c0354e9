"""How one proxy's budget is divided, and which of its runs a round of the search may read.

The *fill* is a fixed space-filling sequence. *Requests* are runs that the search asks for: to pair a target
run, or to screen candidates. In a pool, a request is a place in the fill's own order, so no row runs twice.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from orchestrator.campaign.model import MAX_RUNS
from orchestrator.domain import Ints, Points
from orchestrator.driver.folder import Folder
from orchestrator.driver.planning.streams import Stream, generator
from orchestrator.ledger.proxy_log import ProxyLog
from orchestrator.ledger.state import Request
from orchestrator.strategies.base import Results, Strategy

PAIRING = "the target runs this scenario too"
UNMEASURED = 64  # runs that a budget in seconds is taken to hold, until one has been timed


class ProxyPlan:
    """Call it inside `Ledger.reading` or `Ledger.transaction`, except `results`."""

    def __init__(self, folder: Folder, name: str, strategy: Strategy, *, by_hand: bool) -> None:
        """Where the target is run `by_hand`, the proxy's work is all done before the first round."""
        self.folder, self.name = folder, name
        self._strategy, self._by_hand = strategy, by_hand
        self.system = folder.campaign.systems[name]
        self.series = folder.state.series[name]
        self.log: ProxyLog = folder.ledger.proxy(name)
        rng = generator(folder.campaign.seed, "fill", folder.state.distribution)
        self.stream = Stream(folder.domain.stream(rng, even=True))
        members = folder.domain.members
        self._size = MAX_RUNS if members is None else len(members)
        self._unbroken = self.series.after
        self._answered = 0

    @property
    def requests(self) -> list[Request]:
        return self.folder.state.requests[self.name]

    @property
    def used(self) -> int:
        return self.log.used_in.get(self.series.index, 0)

    @property
    def seconds_left(self) -> float:
        return self.system.seconds - self.log.totals.seconds if self.system.seconds else math.inf

    @property
    def capacity(self) -> int:
        """The runs that this series may hold. A budget in seconds is turned into runs at the pace so far."""
        totals = self.log.totals
        if self.system.manual:
            return 0
        left = float((self.system.runs or MAX_RUNS) - totals.used)
        if self.system.seconds:
            paced = self.seconds_left * totals.used / max(totals.seconds, 1e-6)
            left = math.ceil(min(left, paced if totals.used else UNMEASURED))
        return min(self._size, self.used + max(0, int(left)))

    @property
    def _kept(self) -> tuple[int, int]:
        """The runs kept back from the fill, for screening and for pairing."""
        capacity, campaign = self.capacity, self.folder.campaign
        if capacity >= self._size:
            return 0, 0
        screening = 0
        if self._strategy.screening_stages:
            screening = min(capacity, self._strategy.screening_runs(capacity, campaign.scenario_budget))
        pairing = max(min(campaign.initial, capacity // 2), capacity // 2 - screening, capacity // 10)
        room = max(0, capacity - max(1, capacity // 10))  # a search needs some fill to start from
        pairing = min(pairing, campaign.scenario_budget, capacity - screening, room)
        return min(screening, room - pairing), pairing

    @property
    def fill_end(self) -> int:
        """The number of the fill's last run."""
        return max(self.series.seen, self.series.after + self.capacity - sum(self._kept))

    @property
    def spare(self) -> int:
        """How many more requests outside the fill the budget covers."""
        end = self.fill_end
        outside = sum(request.kind == "d" or request.number > end for request in self.requests)
        return max(0, self.capacity - (end - self.series.after) - outside)

    @property
    def visible_end(self) -> int:
        """The first round reads half of the fill, and the round at the campaign's midpoint all of it."""
        state, campaign = self.folder.state, self.folder.campaign
        share = 0.5 + state.searched / max(1, campaign.scenario_budget - campaign.initial)
        if share >= 1 or self.system.column or self._by_hand:
            return self.fill_end
        after = self.series.after
        return max(self.series.seen, after + math.ceil(share * (self.fill_end - after)))

    def recorded(self, kind: str, number: int) -> bool:
        return number in self.log.numbers[kind]

    @property
    def unanswered(self) -> list[Request]:
        requests = self.requests
        while self._answered < len(requests) and self.recorded(*requests[self._answered].key):
            self._answered += 1
        return [request for request in requests[self._answered :] if not self.recorded(*request.key)]

    @property
    def spent(self) -> bool:
        return self.used >= self.capacity

    @property
    def ready(self) -> bool:
        """Whether all that the next round reads is there."""
        while self.recorded("p", self._unbroken + 1):
            self._unbroken += 1
        return self.spent or (self._unbroken >= self.visible_end and not self.unanswered)

    def results(self) -> Results:
        """What the next round reads."""
        runs = self.folder.ledger.proxy_runs(self.name)
        with self.folder.ledger.reading():
            end = MAX_RUNS if self.system.seconds else self.visible_end
            asked = [request.number for request in self.requests if request.kind == "p"]
        return self.folder.results_of(
            runs[(runs.kind != "p") | (runs.number <= end) | np.isin(runs.number, asked)]
        )

    def screening_share(self, calls_left: int) -> int:
        """The runs for one of the calls to `Strategy.screen` that are still to come."""
        screening, _ = self._kept
        reserved = min(self._pairing_left, self.folder.state.unplanned)
        return math.ceil(max(0, self.spare - reserved) / calls_left) if screening else 0

    @property
    def _pairing_left(self) -> int:
        end = self.fill_end
        paid = sum(r.reason == PAIRING and (r.kind == "d" or r.number > end) for r in self.requests)
        return max(0, self._kept[1] - paid)

    @cached_property
    def _fill_numbers(self) -> Ints:
        """Each member's number in the fill."""
        return np.argsort(self.stream.at(range(self._size)).rows) + self.series.after + 1

    def request(
        self, points: Points, reasons: Sequence[str], known: Results, batch: int
    ) -> list[dict[str, Any]]:
        """The fields of a `Request` for those of the points that are new to the proxy and within its budget."""
        room = self.spare
        if reasons and reasons[0] == PAIRING and self._kept[0]:
            room = min(room, self._pairing_left)
        chosen, end = self.folder.state.chosen[self.name], self.fill_end
        finite = self.folder.domain.members is not None
        new = (points.places_in(known.points) < 0) & (points.places_in(self.folder.points(self.requests)) < 0)
        new &= points.places_in(points) == np.arange(len(points))
        new &= (points.rows >= 0) | (not finite)
        indices = np.flatnonzero(new & (not self.system.manual)).tolist()
        requests = []
        for index, (scenario, row) in zip(indices, self.folder.place(points[indices]), strict=True):
            kind, number = ("p", int(self._fill_numbers[points.rows[index]])) if finite else ("d", chosen + 1)
            if kind == "d" or number > end:
                if room <= 0:
                    continue
                room, chosen = room - 1, chosen + 1
            elif self.system.column:
                continue  # the whole fill is read before any round
            fields = {"scenario": scenario, "row": row, "reason": reasons[index]}
            requests.append({"kind": kind, "number": number, "batch": batch, **fields})
        return requests
