"""The default strategy of another checkout as a contender. It plays in a process of its own."""

import hashlib
import json
import os
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import planted, suite
from orchestrator.bench.problem import Problem
from orchestrator.bench.trial import StatedRule, Trial
from orchestrator.errors import InputError, WeakspotError
from orchestrator.model.evidence import Results
from orchestrator.scenarios.domain import encode_stored

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def digest_of_code(*folders: Path) -> str:
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


class Release:
    def __init__(self, checkout: Path, folder: Path) -> None:
        self._checkout, self._folder = checkout.resolve(), folder.resolve()
        if not (checkout / "weakspot/__init__.py").is_file():
            raise InputError(
                f"--release {checkout}: it has no weakspot/__init__.py. Give a checkout of weakspot."
            )

    @cached_property
    def _digest(self) -> str:
        return digest_of_code(self._checkout / "orchestrator")

    def _paths(self, problem: Problem, seeds: int) -> dict[int, Path]:
        folder = self._folder / "trials" / problem.folder_name / f"release-{self._digest}"
        return {seed: folder / f"{seed}.json" for seed in range(seeds)}

    def play(self, problem: Problem, seeds: int) -> None:
        """Plays the trials that are missing."""
        campaign = problem.loaded.campaign
        missing = {seed: path for seed, path in self._paths(problem, seeds).items() if not path.exists()}
        if not missing:
            return
        next(iter(missing.values())).parent.mkdir(parents=True, exist_ok=True)
        request = {
            "checkout": str(self._checkout),
            "name": problem.name,
            "campaign": _campaign_for_release(problem),
            "runs": campaign.target.runs,
            "files": {campaign.seed + seed: str(path) for seed, path in missing.items()},
        }
        search_path = os.pathsep.join([str(self._checkout), str(suite.HERE.resolve().parent)])
        player = subprocess.run(
            [sys.executable, "-P", "-m", "benchmarks.modes.release_player"],
            input=json.dumps(request),
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": search_path},
            capture_output=True,
            text=True,
        )
        if player.returncode:
            raise WeakspotError(f"The release failed on {problem.name}:\n{player.stderr}")

    def trials(self, problem: Problem, seeds: int) -> dict[int, Trial]:
        paths = self._paths(problem, seeds)
        return {seed: _trial(problem, json.loads(path.read_bytes())) for seed, path in paths.items()}


def _campaign_for_release(problem: Problem) -> str | dict[str, Any] | None:
    """A task's name, or a pool's campaign as a table. The player builds a planted problem itself."""
    campaign, source = problem.loaded.campaign, problem.loaded.source
    if problem.name in planted.PROBLEMS:
        return None
    if source.task:
        return source.task
    table = campaign.model_dump(mode="json", exclude_unset=True)
    if not campaign.pool:
        return str(source.home / "campaign.toml")
    table["pool"]["file"] = str((source.home / campaign.pool.file).resolve())
    return table


def _trial(problem: Problem, saved: dict[str, Any]) -> Trial:
    domain, runs = problem.loaded.domain, saved["runs"]
    requirements = problem.loaded.campaign.all_requirements
    values = np.array(
        [[run.get(f"metric.{r.metric}", run["score"]) for r in requirements.values()] for run in runs],
        dtype=float,
    )
    if domain.rows:
        rows = {pool_id: row for row, pool_id in enumerate(domain.rows.ids)}
        points = encode_stored(domain, [({}, rows[str(run["row"])]) for run in runs])
    else:
        points = domain.encode({name: [run[f"x.{name}"] for run in runs] for name in domain.names})
    return Trial(
        Results(points, requirements.severities(values)[0]),
        np.full(len(runs), np.nan),
        saved["seconds"],
        searched=points.x[[run["origin"] == "search" for run in runs]],
        rules=[StatedRule(*rule) for rule in saved["rules"]],
        describe_seconds=saved["describe_seconds"],
    )
