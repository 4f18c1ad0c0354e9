"""Running fresh scenarios on a simulated target, in blocks that are each saved to a file of their own."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from orchestrator.bench.fresh import Fresh
from orchestrator.bench.problem import Problem
from orchestrator.campaign.model import TARGET, Search
from orchestrator.driver.simulate import simulate

BLOCK_SIZE = 100
_SEED_OFFSET = 1_000_000  # beyond any trial's seed, so that no trial has had these scenarios


@dataclass(frozen=True)
class Block:
    number: int
    size: int

    @staticmethod
    def covering(count: int) -> list["Block"]:
        starts = range(0, count, BLOCK_SIZE)
        return [Block(number, min(BLOCK_SIZE, count - start)) for number, start in enumerate(starts)]

    def path(self, folder: Path, problem: Problem) -> Path:
        return folder / "fresh" / problem.folder_name / f"{self.number}-{self.size}.npz"

    def run(self, problem: Problem) -> Fresh:
        """As a campaign with no proxy, whose runs are all initial ones."""
        campaign = problem.loaded.campaign
        changes: dict[str, Any] = {
            "seed": (campaign.seed + _SEED_OFFSET + self.number) % 2**63,
            "proxy": None,
            "proxies": {},
            "target": campaign.target.model_copy(
                update={"runs": self.size, "replicates": 1, "seconds": None}
            ),
            "search": Search(strategy="random", initial=self.size, batch=self.size),
        }
        loaded = replace(problem.loaded, campaign=campaign.model_copy(update=changes))
        systems = {name: system for name, system in problem.systems.items() if name == TARGET}
        snapshot = simulate(loaded, systems=systems)
        runs = snapshot.state.counted
        return Fresh(
            snapshot.points(runs), campaign.all_requirements.values_of([run.outcome for run in runs])
        )
