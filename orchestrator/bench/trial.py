"""One campaign, played by one strategy with one seed, and its file."""

import time
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from orchestrator.bench.contender import Contender
from orchestrator.bench.problem import Problem
from orchestrator.domain import Floats, Points
from orchestrator.driver.simulate import simulate
from orchestrator.errors import InputError
from orchestrator.files import replacing
from orchestrator.snapshot.evidence import evidence_of
from orchestrator.strategies.base import Results
from orchestrator.strategies.candidates import Lookup


@dataclass(frozen=True)
class Trial:
    target: Results  # in the order run
    proxy: Floats  # (n,) the worst of the proxies' scores at those scenarios, or NaN
    seconds: float

    def save(self, path: Path) -> None:
        points = self.target.points
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(
                file, x=points.x, rows=points.member, y=self.target.y, proxy=self.proxy, seconds=self.seconds
            )

    @staticmethod
    def load(path: Path) -> "Trial":
        try:
            with path.open("rb") as file, np.load(file) as saved:
                target = Results(Points(saved["x"], saved["rows"]), saved["y"])
                return Trial(target, saved["proxy"], float(saved["seconds"]))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged. Delete it, and that trial is played again.") from None


def trial_path(folder: Path, problem: Problem, contender: Contender, seed: int) -> Path:
    place = f"{problem.name[:40]}-{problem.digest}"
    return folder / "trials" / place / contender.folder(problem.loaded) / f"{seed}.npz"


def play(problem: Problem, contender: Contender, seed: int) -> Trial:
    """`seed` counts from the campaign's own."""
    campaign = problem.loaded.campaign
    loaded = replace(problem.loaded, campaign=campaign.model_copy(update={"seed": campaign.seed + seed}))
    strategy = contender.build(loaded)
    start = time.process_time()
    evidence = evidence_of(simulate(loaded, strategy=strategy, systems=problem.systems))
    seconds = time.process_time() - start
    proxy = np.full(len(evidence.target), np.nan)
    for results in evidence.proxies:
        proxy = np.fmax(proxy, Lookup(results)(evidence.target.points))
    return Trial(evidence.target, proxy, seconds)
