"""One campaign, played by one strategy with one seed, and its file."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from orchestrator.bench.contender import Contender
from orchestrator.bench.fresh import UNREADABLE
from orchestrator.bench.problem import Problem
from orchestrator.driver.simulate import simulate
from orchestrator.errors import InputError
from orchestrator.files import replacing
from orchestrator.model.evidence import Lookup, Results
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.findings import FailureMode
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.store.events import Purpose
from orchestrator.store.evidence import evidence_of


class StatedRule(NamedTuple):
    """What a report says of one mode."""

    text: str
    requirement: str
    kind: str = ""
    interval: tuple[float, float] | None = None  # for the chance that a scenario meeting the rule fails

    @staticmethod
    def of(mode: FailureMode) -> "StatedRule":
        interval = None if mode.chance is None else (mode.chance.low, mode.chance.high)
        return StatedRule(mode.rule, mode.requirement, mode.kind, interval)


@dataclass(frozen=True)
class Trial:
    """Times are the processor's. The fields with defaults are missing from trials that 0.1 saved."""

    target: Results  # in the order run
    proxy: Floats  # (n,) the worst of the proxies' scores at those scenarios, or NaN
    seconds: float  # for the whole campaign, its systems included
    searched: Floats | None = None  # (m, d) the scenarios that the strategy chose
    rules: list[StatedRule] | None = None
    propose_seconds: float = np.nan
    describe_seconds: float = np.nan

    def save(self, path: Path) -> None:
        target = self.target
        details = {
            "kinds": None if target.kinds is None else target.kinds.tolist(),
            "rules": self.rules,
            "propose_seconds": self.propose_seconds,
            "describe_seconds": self.describe_seconds,
        }
        arrays: dict[str, Any] = {"x": target.points.x, "rows": target.points.member, "y": target.y}
        if self.searched is not None:
            arrays["searched"] = self.searched
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(
                file, **arrays, proxy=self.proxy, seconds=self.seconds, details=json.dumps(details).encode()
            )

    @staticmethod
    def load(path: Path) -> "Trial":
        try:
            with path.open("rb") as file, np.load(file) as saved:
                details = json.loads(saved["details"].item()) if "details" in saved else {}
                kinds, rules = details.get("kinds"), details.get("rules")
                if kinds is not None:
                    kinds = np.array(kinds, dtype=object)
                if rules is not None:
                    rules = [
                        StatedRule(text, name, kind, ends and tuple(ends)) for text, name, kind, ends in rules
                    ]
                return Trial(
                    Results(Points(saved["x"], saved["rows"]), saved["y"], kinds),
                    saved["proxy"],
                    float(saved["seconds"]),
                    saved.get("searched"),
                    rules,
                    details.get("propose_seconds", np.nan),
                    details.get("describe_seconds", np.nan),
                )
        except UNREADABLE:
            raise InputError(f"{path} is damaged. Delete it, and that trial is played again.") from None


def trial_path(folder: Path, problem: Problem, contender: Contender, seed: int) -> Path:
    return folder / "trials" / problem.folder_name / contender.folder(problem.loaded) / f"{seed}.npz"


class _Stopwatch:
    """Adds up the processor time of the functions that it wraps."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            start = time.process_time()
            try:
                return function(*arguments, **keywords)
            finally:
                self.seconds += time.process_time() - start

        return wrapper


def play(problem: Problem, contender: Contender, seed: int, *, describe: bool = True) -> Trial:
    """`seed` counts from the campaign's own. Without `describe` the trial has no rules."""
    campaign = problem.loaded.campaign
    changes = {"seed": campaign.seed + seed, "search": contender.search_for(problem.loaded)}
    loaded = replace(problem.loaded, campaign=campaign.model_copy(update=changes))
    strategy, proposing = contender.build(loaded), _Stopwatch()
    for method in ("propose", "screen"):
        setattr(strategy, method, proposing.timed(getattr(strategy, method)))

    start = time.process_time()
    snapshot = simulate(loaded, strategy=strategy, systems=problem.systems)
    evidence = evidence_of(snapshot)
    played = time.process_time()
    rules = [StatedRule.of(mode) for mode in CampaignFindings(snapshot).modes] if describe else None
    described = time.process_time()

    proxy = np.full(len(evidence.target), np.nan)
    for results in evidence.proxies:
        proxy = np.fmax(proxy, Lookup(results)(evidence.target.points))
    searched = snapshot.points([run for run in snapshot.state.counted if run.purpose == Purpose.SEARCH])
    return Trial(
        evidence.target, proxy, played - start, searched.x, rules, proposing.seconds, described - played
    )
