"""The runs with which a replay settles whether its changed verdicts are luck."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from orchestrator.analysis.luck import wins_lacking
from orchestrator.findings.builds.pairs import EVEN, Direction, Pairs
from orchestrator.findings.scores import MOST_REPEATS, places_by_scenario
from orchestrator.ledger.purpose import Purpose
from orchestrator.planning.checks import Repeat
from orchestrator.snapshot.snapshot import Snapshot

_FEW = wins_lacking([], EVEN)


def repeats_allowed(scenarios: int) -> int:
    """Enough to confirm a lone change, and every scenario on its own."""
    return MOST_REPEATS + scenarios * _FEW


def repeats_due(replay: Snapshot, by_requirement: Mapping[str, Pairs], *, at_once: bool) -> list[Repeat]:
    """Unless all are wanted `at_once`, a scenario's runs at most double, since the next may well show luck."""
    state = replay.state
    runs = [run for run in state.runs.values() if run.state != "pending"]
    groups = places_by_scenario(replay.points(runs).identities())
    # A scenario with an error, or one that a person has skipped, is not asked for again.
    whole = {
        scenario: [runs[place] for place in places]
        for scenario, places in groups.items()
        if all(runs[place].state == "done" and not runs[place].planned for place in places)
    }
    wanted: Counter[int] = Counter()
    for pairs in by_requirement.values():
        if not pairs.exact:
            wanted |= _shares(pairs.better, set(whole), state.room, MOST_REPEATS)
            # A new failure stops the release whether or not it is confirmed, so it is worth only a few runs.
            wanted |= _shares(pairs.worse, set(whole), state.room, _FEW)
            wanted |= Counter(
                c.scenario for c in pairs.worse.changes if c.scenario in whole and not len(c.held)
            )
    counts = {s: count if at_once else min(count, len(whole[s])) for s, count in wanted.items()}
    # The scenarios take turns, so that time passes between the repeats of each, and drift shows.
    repeats = [
        Repeat(first.parent, first, len(whole[scenario]) + turn, f"repeats {first.id}, to rule out luck")
        for turn in range(int(np.max([0, *counts.values()])))
        for scenario, count in counts.items()
        if turn < count and (first := whole[scenario][0]).parent and first.purpose == Purpose.REPLAY
    ]
    return repeats[: state.room]


def _shares(direction: Direction, scenarios: set[int], room: int, most: int) -> Counter[int]:
    """The repeats that each change lacks; none if it would take more than `most` to confirm any."""
    changes = [
        change for change in direction.unsettled if change.scenario in scenarios and len(change.held) < most
    ]
    lacking = {change.scenario: direction.lacking(change) for change in changes}
    least_shared = min((shared for _, shared in lacking.values()), default=0)
    if least_shared > min(room, most):
        return Counter()
    bearers = [scenario for scenario, (_, shared) in lacking.items() if shared == least_shared]
    return Counter(
        {
            scenario: max(1, own, math.ceil(shared / len(bearers)) if scenario in bearers else 0)
            for scenario, (own, shared) in lacking.items()
            if own <= room
        }
    )
