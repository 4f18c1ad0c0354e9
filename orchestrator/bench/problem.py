"""A campaign that can be played over and over, and the fresh scenarios on which its rules are checked."""

import hashlib
import json
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.campaign.load import ResolvedCampaign, load_campaign
from orchestrator.campaign.model import TARGET
from orchestrator.campaign.systems import row_reader
from orchestrator.errors import InputError
from orchestrator.files import replacing
from orchestrator.model.evidence import Results
from orchestrator.scenarios.domain import Bools, Floats, Points

UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)  # what a damaged .npz file raises


@dataclass(frozen=True)
class Fresh:
    points: Points
    values: Floats  # (scenarios, requirements) in the user's units; NaN where there is none

    @staticmethod
    def join(parts: list["Fresh"]) -> "Fresh":
        return Fresh(Points.join([part.points for part in parts]), np.vstack([part.values for part in parts]))

    def save(self, path: Path) -> None:
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, x=self.points.x, rows=self.points.member, values=self.values)

    @staticmethod
    def load(path: Path) -> "Fresh":
        try:
            with path.open("rb") as file, np.load(file) as saved:
                return Fresh(Points(saved["x"], saved["rows"]), saved["values"])
        except UNREADABLE:
            raise InputError(f"{path} is damaged. Delete it, and those scenarios are run again.") from None


@dataclass(frozen=True)
class Problem:
    loaded: ResolvedCampaign
    systems: Mapping[str, Callable[[dict, int], Any]] = field(default_factory=dict)  # in place of the file's
    sample_target: Callable[[], Results] | None = None  # its results on very many random scenarios
    severities: tuple[float, ...] | None = None  # scores past the threshold at which to count failures too
    sample_fresh: Callable[[], Fresh] | None = None  # like `sample_target`, with a value for each requirement
    causes: Callable[[Points], Mapping[str, Bools]] | None = (
        None  # which scenarios lie in each cause's region
    )

    @property
    def name(self) -> str:
        return self.loaded.campaign.name

    @property
    def folder_name(self) -> str:
        return f"{self.name[:40]}-{self.digest}"

    @cached_property
    def fresh(self) -> Fresh | None:
        """The target's values all over the domain, where they can be had for nothing."""
        campaign, domain = self.loaded.campaign, self.loaded.domain
        if self.sample_fresh:
            return self.sample_fresh()
        if self.sample_target:
            sample = self.sample_target()
            return Fresh(sample.points, campaign.all_requirements.first.value_at(sample.y)[:, None])
        if domain.members is None or not campaign.target.kind.precomputed:
            return None
        return Fresh(domain.members, self._precomputed(TARGET, domain.members))

    @cached_property
    def truth(self) -> Results | None:
        """The fresh scenarios, each with one oriented score."""
        if self.fresh is None:
            return None
        (y,) = self.loaded.campaign.all_requirements.severities(self.fresh.values)
        known = ~np.isnan(y)
        return Results(self.fresh.points if known.all() else self.fresh.points[known], y[known])

    def _precomputed(self, name: str, points: Points) -> Floats:
        """The system's values (points, requirements)."""
        read, keys = (
            row_reader(self.loaded, name),
            [r.key for r in self.loaded.campaign.all_requirements.values()],
        )
        outcomes = (read(row) for _, row in self.loaded.domain.store(points))
        return np.array(
            [list(map(outcome.get("metrics", {}).get, keys)) for outcome in outcomes], dtype=np.float64
        )

    @cached_property
    def digest(self) -> str:
        """Changes with the campaign, its pool and its systems' own files, but not with their imports."""
        campaign, domain = self.loaded.campaign, self.loaded.domain
        table = campaign.model_dump(
            mode="json", exclude_defaults=True, exclude={"search": {"strategy", "settings"}}
        )
        digest = hashlib.sha256(json.dumps(table, sort_keys=True).encode())
        if domain.members is not None:
            digest.update(np.ascontiguousarray(domain.members.x).data)
        if domain.rows and domain.weights is not None:
            digest.update(domain.weights.data)
        for name, system in campaign.systems.items():
            if system.kind.precomputed and domain.members is not None:
                digest.update(self._precomputed(name, domain.members).data)
            elif (
                system.python
                and (file := self.loaded.source.home / system.python.rpartition(":")[0]).is_file()
            ):
                digest.update(file.read_bytes())
        return digest.hexdigest()[:12]


Recipe = Callable[[], Problem]
"""Builds a problem. It must pickle, since each worker process builds its own."""


def load_problem(campaign: str | Path, overrides: Mapping[str, Any] | None = None) -> Problem:
    """From a campaign file or a task's name. It refuses a target that may be a real machine."""
    loaded = load_campaign(campaign, overrides)
    for name, system in loaded.campaign.systems.items():
        if not system.playable:
            problem = "`bench` plays only `column` systems, and `python` ones with no `interpreter`"
            raise loaded.source.error(loaded.campaign.key_of(name), f"{problem}; put its results in a pool")
    target = loaded.campaign.target
    if target.confirm or not (target.kind.precomputed or target.repeatable):
        problem = (
            "`bench` runs the target many times over, unasked. If it is a simulation, "
            "set `repeatable = true` and leave out `confirm`"
        )
        raise loaded.source.error("target", problem)
    return Problem(loaded)
