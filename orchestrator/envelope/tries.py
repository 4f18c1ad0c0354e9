"""An envelope's tries: each freezes a region, and tests it with a number of fresh runs that was fixed before.

They share the chance of a wrong bound, 1 - confidence. So a later try takes more runs, or there is none.
"""

import math
from dataclasses import dataclass
from typing import Literal

from scipy.special import betaincinv

from orchestrator.campaign.model import tests_to_show
from orchestrator.formatting import counted, fine_percent, percent
from orchestrator.store.events import EnvelopeFrozen
from orchestrator.store.run import OPEN, Run
from orchestrator.store.state import State


@dataclass(frozen=True)
class Try:
    frozen: EnvelopeFrozen
    proposed: int
    passed: list[Run]
    failed: list[Run]
    unresolved: int  # runs that are over, and neither passed nor failed
    high: float  # Clopper and Pearson's one-sided bound. Whatever has not passed yet counts as failing.
    shown: bool

    @property
    def runs(self) -> int:
        return len(self.passed) + len(self.failed) + self.unresolved

    @property
    def is_spoilt(self) -> bool:
        return bool(self.failed or self.unresolved)


def tries_of(state: State) -> list[Try]:
    search, tries = state.campaign.search, []
    for frozen, ids in state.envelopes:
        runs = [state.as_drawn(run_id) for run_id in ids]
        passed, failed = (
            [r for r in runs if r and state.counts(r) and state.failed(r) is v] for v in (False, True)
        )
        over = sum(not run or run.state not in OPEN for run in runs)
        risk, others = frozen.risk * (1 - search.confidence), frozen.tests - len(passed)
        high = float(betaincinv(others + 1, len(passed), 1 - risk)) if passed else 1.0
        shown = bool(search.level and high <= search.level + 1e-9)
        high = min(high, search.level or 1) if shown else high
        tries.append(Try(frozen, len(ids), passed, failed, over - len(passed) - len(failed), high, shown))
    return tries


@dataclass(frozen=True)
class Step:
    kind: Literal["map", "freeze", "test", "wait", "end"]
    runs: int = 0  # the most that it takes
    risk: float = 0.0  # of the try that is to be frozen


def tests_for_a_try(state: State, part: float = 1.0) -> float:
    """With that part of the risk that is left; infinite where none is."""
    search, left = state.campaign.search, 1 - sum(frozen.risk for frozen, _ in state.envelopes)
    assert search.level
    return tests_to_show(search.level, part * left * (1 - search.confidence)) if left > 1e-9 else math.inf


def next_step(state: State) -> Step:
    """A budget for three tries' runs maps with a third or more, and keeps two back. A smaller one has one try."""
    search, last = state.campaign.search, next(reversed(tries_of(state)), None)
    tests, left, is_open = tests_for_a_try(state), state.unplanned, bool(state.affordable or state.running)
    assert search.level
    if last and last.shown:
        return Step("end")
    if last and last.proposed < last.frozen.tests and not (last.is_spoilt and left >= tests):
        return Step("test", last.frozen.tests - last.proposed)
    if left < tests or (last and is_open and not last.is_spoilt):
        return Step("wait" if is_open else "end")
    kept, halved = tests, tests_for_a_try(state, 0.5)
    if not last and state.campaign.target.runs >= 3 * halved and left >= 2 * halved:
        tests, kept = halved, 2 * halved
    if left > kept:
        return Step("map", int(left - kept))
    risk = (1 - search.level) ** tests / (1 - search.confidence)
    if is_open or not _has_a_pass(state):
        return Step("wait" if is_open else "end")
    return Step("freeze", int(tests), min(risk, 1.0))


def _has_a_pass(state: State) -> bool:
    return any(state.failed(run) is False for run in state.counted)


def claim(state: State, last: Try) -> str:
    """What the runs show of the rule that is named before it."""
    search, frozen = state.campaign.search, last.frozen
    where = f"Within this rule, which is {percent(frozen.share)} of service"
    tally = f"{len(last.failed)} of {last.runs} failed"
    tally += f", and {last.unresolved} gave no result and count as failing" if last.unresolved else ""
    if last.runs < frozen.tests:
        return f"{where}, nothing is shown yet: it takes {counted(frozen.tests, 'test run')}, and so far {tally}."
    bound = fine_percent(last.high if last.shown else math.ceil(1000 * last.high) / 1000)
    sentence = f"{where}, under {bound} of runs fail ({search.sure} confidence; {tally})."
    if last.shown or not search.level:
        return sentence
    return f"{sentence} That is short of the level, {fine_percent(search.level)}."


def runs_for_a_try(state: State) -> int | None:
    """The budget that a further try takes. None where no run has passed, or the confidence is used up."""
    tests = tests_for_a_try(state)
    return state.used + int(tests) if tests < math.inf and _has_a_pass(state) else None


def going_on(state: State) -> str:
    """What a further try takes, once the budget has none."""
    if state.counted and not _has_a_pass(state):
        return "No run has passed, so no region is worth testing. Narrow the ranges, or raise target.runs."
    if (tests := tests_for_a_try(state)) == math.inf:
        return "The tries have used all of the confidence, so a further one needs a new campaign."
    what = "A smaller region" if state.envelopes else "A region"
    needed = state.used + int(tests)
    return f"{what} takes {counted(int(tests), 'run')} to test: raise target.runs to {needed:,} or more."


def answer(state: State) -> str:
    last = next(reversed(tries_of(state)), None)
    said = (
        [f"The envelope is {last.frozen.rule}.", claim(state, last)]
        if last
        else ["There is no envelope yet."]
    )
    return " ".join(said if last and last.shown else [*said, going_on(state)])
