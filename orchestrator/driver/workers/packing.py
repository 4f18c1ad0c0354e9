"""Sharing a cluster's nodes among lanes. Targets go first, and lanes of one kind take turns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from orchestrator.driver.workers.cluster import Amounts, covers


@dataclass(eq=False)
class Claim:
    """What one lane wants, and what it gets."""

    is_target: bool
    request: Amounts  # of one worker
    busy: int  # workers that it has work for now
    standby: int  # workers that it would keep, or start, for later work
    turn: int = 0
    placed: Sequence[str] = ()  # the nodes of the workers that it has
    granted: Counter[str] = field(default_factory=Counter)  # workers by node
    size: int = 0


def pack(nodes: dict[str, Amounts], claims: Sequence[Claim]) -> None:
    """Fills in each claim's `granted`. A worker stays where it is, unless its room is needed."""
    unplanned = {node: dict(amounts) for node, amounts in nodes.items()}
    vacant = {node: dict(amounts) for node, amounts in nodes.items()}
    for claim in claims:
        for node in claim.placed:
            _take(vacant.get(node, {}), claim.request)
    staying = {claim: [node for node in claim.placed if node in nodes] for claim in claims}

    def grant(claim: Claim) -> bool:
        node = None
        while staying[claim] and node is None:
            if covers(unplanned[candidate := staying[claim].pop(0)], claim.request):
                node = candidate
        if node is None:
            fitting = [node for node in nodes if covers(unplanned[node], claim.request)]
            if not fitting:
                return False
            node = next((node for node in fitting if covers(vacant[node], claim.request)), fitting[0])
            _take(vacant[node], claim.request)
        _take(unplanned[node], claim.request)
        claim.granted[node] += 1
        claim.size += 1
        return True

    def share(wanted: dict[Claim, int]) -> None:
        waiting = sorted(wanted, key=lambda claim: (claim.turn, not claim.placed))
        while waiting:
            waiting = [claim for claim in waiting if claim.size < wanted[claim] and grant(claim)]

    targets = [claim for claim in claims if claim.is_target]
    proxies = [claim for claim in claims if not claim.is_target]
    share({claim: min(1, claim.busy) for claim in targets})
    share({claim: min(1, claim.busy) for claim in proxies})
    share({claim: claim.busy for claim in targets})
    share({claim: claim.standby for claim in targets})
    share({claim: claim.busy for claim in proxies})
    share({claim: claim.standby for claim in proxies})


def _take(available: Amounts, request: Amounts) -> None:
    for name, amount in request.items():
        available[name] = available.get(name, 0) - amount
