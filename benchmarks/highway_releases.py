"""`python -m benchmarks.highway_releases`: verdicts on highway-env, checked against brute force.

The first release is compared with itself and with the second. No seed controls the target's noise. Each confirmed
change is then run many times on both builds.
"""

import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.highway import FILE, broken_by
from benchmarks.releases import replayed
from examples.highway.systems import proxy, target
from orchestrator.builds.comparison import BuildComparison
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.simulate import simulate
from orchestrator.store.snapshot import Snapshot

BRUTE_FORCE = 20  # runs on each build
BUDGETS = {"target.runs": 40, "proxy.runs": 300}


def systems_of(release: int, rng: np.random.Generator) -> dict[str, Any]:
    return {
        "target": lambda scenario: target(scenario, int(rng.integers(2**31)), release),
        "proxy": lambda scenario: proxy(scenario, release),
    }


def failing_share(name: str, scenario: Mapping[str, Any], release: int) -> float:
    return float(np.mean([name in broken_by(target(scenario, seed, release)) for seed in range(BRUTE_FORCE)]))


def confirmed(comparison: BuildComparison) -> Iterator[tuple[str, Mapping[str, Any], int]]:
    """Each confirmed change's requirement, its scenario, and 1 if it is for the worse or else -1."""
    for name, changes in comparison.by_requirement.items():
        for sign, scenarios in ((1, changes.newly_failing), (-1, changes.fixed)):
            yield from ((name, change.new[0].scenario, sign) for change in scenarios if change.confirmed)


def trial(seed: int, home: Path) -> Counter[str]:
    rng, counts = np.random.default_rng(seed), Counter[str]()

    def play(version: str, release: int, settings: Mapping[str, Any]) -> Snapshot:
        loaded = load_campaign(FILE, {**BUDGETS, "target.version": version, **settings})
        return simulate(loaded, systems=systems_of(release, rng), path=home / version)

    old = play("old", 1, {"seed": 2 * seed})
    for version, release in (("same", 1), ("second", 2)):
        new = play(version, release, {"seed": 2 * seed + 1, "search.earlier": [str(old.path)]})
        comparison = BuildComparison(old, new)
        counts[f"{version}: {comparison.verdict}"] += 1
        for name, scenario, sign in confirmed(comparison):
            rise = sign * (failing_share(name, scenario, release) - failing_share(name, scenario, 1))
            counts[f"{version}: confirmed changes"] += 1
            counts[f"{version}: of those, by at least 50 points in brute force"] += rise >= 0.5
    verdicts = replayed(old, "replayed", {"target": systems_of(1, rng)["target"]})
    words = {part.word for verdict in verdicts for part in verdict.by_requirement.values()}
    counts["same: replay says fixed"] += "fixed" in words
    return counts


@click.command()
@click.option("--seeds", type=click.IntRange(min=1), default=10, show_default=True)
def main(seeds: int) -> None:
    counts = Counter[str]()
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as home:
            counts.update(trial(seed, Path(home)))
    for what, count in sorted(counts.items()):
        click.echo(f"{what}: {count}")


if __name__ == "__main__":
    main()
