"""The runs with which a replay settles whether its changed verdicts are luck."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from orchestrator.analysis.luck import wins_lacking
from orchestrator.findings.builds.pairs import EVEN, MOST_REPEATS, Direction, Pairs
from orchestrator.findings.scores import places_by_scenario
from orchestrator.ledger.purpose import Purpose
from orchestrator.planning.checks import Repeat
from orchestrator.snapshot.snapshot import Snapshot


def repeats_allowed(scenarios: int) -> int:
    """Enough to confirm a lone change, or every scenario on its own."""
    return max(MOST_REPEATS, scenarios * wins_lacking([], EVEN))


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
        for direction in () if pairs.exact else (pairs.worse, pairs.better):
            wanted |= _shares(direction, set(whole), state.room)
    counts = {s: count if at_once else min(count, len(whole[s])) for s, count in wanted.items()}
    # The scenarios take turns, so that time passes between the repeats of each, and drift shows.
    repeats = [
        Repeat(first.parent, first, len(whole[scenario]) + turn, f"repeats {first.id}, to rule out luck")
        for turn in range(int(np.max([0, *counts.values()])))
        for scenario, count in counts.items()
        if turn < count and (first := whole[scenario][0]).parent and first.purpose == Purpose.REPLAY
    ]
    return repeats[: state.room]


def _shares(direction: Direction, scenarios: set[int], room: int) -> Counter[int]:
    """The repeats that each change lacks; none if the room is too small to confirm any."""
    changes = [change for change in direction.unsettled if change.scenario in scenarios]
    lacking = {change.scenario: direction.lacking(change) for change in changes}
    least_shared = min((shared for _, shared in lacking.values()), default=0)
    if least_shared > min(room, MOST_REPEATS):
        return Counter()
    bearers = [scenario for scenario, (_, shared) in lacking.items() if shared == least_shared]
    return Counter(
        {
            scenario: max(1, own, math.ceil(shared / len(bearers)) if scenario in bearers else 0)
            for scenario, (own, shared) in lacking.items()
            if own <= room
        }
    )
