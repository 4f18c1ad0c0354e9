"""A contender, which is a strategy with its settings, and its trial: one campaign with one seed."""

import hashlib
import inspect
import json
import re
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ValidationError

from orchestrator import plugins
from orchestrator.bench.problem import UNREADABLE, Problem
from orchestrator.campaign.load import ResolvedCampaign, explain, parse_override
from orchestrator.campaign.model import Search
from orchestrator.driver.simulate import simulate
from orchestrator.errors import InputError
from orchestrator.files import replacing
from orchestrator.model.evidence import Lookup, Results
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.findings import FailureMode
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.store.events import Purpose
from orchestrator.store.evidence import evidence_of
from orchestrator.strategies.base import Strategy


@cache
def _source_digest(kind: type[Strategy]) -> str:
    """Of the class's file and, in a package, of the files beside it."""
    module = sys.modules[kind.__module__]
    file = Path(inspect.getfile(module))
    files = sorted(file.parent.glob("*.py")) if module.__package__ else [file]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@dataclass(frozen=True)
class Contender:
    label: str
    strategy: str  # the name whose `[search.settings]` table applies
    settings: Mapping[str, Any] = field(default_factory=dict)  # laid over that table
    kind: type[Strategy] | None = None  # for a strategy that is not registered
    search: Mapping[str, Any] = field(default_factory=dict)  # laid over the campaign's `[search]`
    revision: str = ""  # stands for further code that its trials depend on

    @staticmethod
    def parse(text: str) -> "Contender":
        """`scout`, or `scout:mi=false,hidden=[8,8]`."""
        name, _, rest = text.partition(":")
        parts = re.split(r",(?![^\[]*\])", rest) if rest else []
        if not all(re.match(r"\s*\w+\s*=", part) for part in parts):
            raise InputError(f"--strategy {text}: write it as NAME or NAME:KEY=VALUE,KEY=VALUE.")
        return Contender(text, name, dict(map(parse_override, parts)))

    @cached_property
    def _kind(self) -> type[Strategy]:
        return self.kind or plugins.load("strategies", self.strategy)

    def _table(self, loaded: ResolvedCampaign) -> dict[str, Any]:
        return {**loaded.campaign.search.settings.get(self.strategy, {}), **self.settings}

    def build(self, loaded: ResolvedCampaign) -> Strategy:
        kind = self._kind
        try:
            return kind(kind.settings_type.model_validate(self._table(loaded)))
        except ValidationError as error:
            raise self._refusal(loaded, error, kind.settings_type) from None

    def search_for(self, loaded: ResolvedCampaign) -> Search:
        try:
            return Search.model_validate(
                {**loaded.campaign.search.model_dump(exclude_unset=True), **self.search}
            )
        except ValidationError as error:
            raise self._refusal(loaded, error, Search) from None

    def _refusal(
        self, loaded: ResolvedCampaign, error: ValidationError, model: type[BaseModel]
    ) -> InputError:
        place = f"{loaded.campaign.name}, strategy {self.label}"
        lines = (": ".join(filter(None, (place, ".".join(key), text))) for key, text in explain(error, model))
        return InputError("\n".join(lines))

    def folder(self, loaded: ResolvedCampaign) -> str:
        """A folder's name that changes with the settings, the strategy's code and weakspot's version."""
        parts = [
            self._table(loaded),
            _source_digest(self._kind),
            version("weakspot"),
            dict(self.search),
            self.revision,
        ]
        text = json.dumps(parts, sort_keys=True, default=str)
        return f"{self.strategy}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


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
