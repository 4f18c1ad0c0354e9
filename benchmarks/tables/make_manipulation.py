"""Makes manipulation.csv, and carries on where it stopped. It runs in ManiSkill2's own environment:

~/.cache/weakspot/maniskill2/bin/python -m benchmarks.tables.make_manipulation
"""

import argparse
import multiprocessing
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from benchmarks.tables.appending import extend
from tasks.manipulation.sampling import scenarios
from tasks.manipulation.systems import Proxy, SimulatedTarget

TABLE = Path(__file__).with_name("manipulation.csv")
SEED = 2000  # not the training's


@cache
def _systems() -> tuple[Proxy, ...]:
    return Proxy(), SimulatedTarget()


def _row(job: tuple[int, dict[str, Any]]) -> list[object]:
    row, scenario = job
    return [row, *scenario.values(), *(int(system(scenario, row)["missed"]) for system in _systems())]


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Run random scenarios on the proxy and the simulated target."
    )
    parser.add_argument("-o", "--out", type=Path, default=TABLE)
    parser.add_argument("--rows", type=int, default=2000)
    arguments = parser.parse_args()
    chosen = [
        {name: value if isinstance(value, str) else round(value, 4) for name, value in scenario.items()}
        for scenario in islice(scenarios(SEED), arguments.rows)
    ]
    with multiprocessing.get_context("spawn").Pool() as pool:
        header = ["id", *chosen[0], "proxy", "target"]
        extend(arguments.out, header, lambda start: pool.imap(_row, list(enumerate(chosen))[start:]))


if __name__ == "__main__":
    main()
