"""`python -m benchmarks.luck --half held-out`: how often a build that is tested against itself gets a verdict.

Each trial plays a planted problem on one rig, twice, under two version names: a search, a second search with the first
as `earlier`, `report OLD NEW`, and then `replay`. No seed controls a rig's noise. With `--changed`, the second build
has lost its largest way of failing and gained another, which shows how often a real change is confirmed on that rig.
"""

import itertools
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks import planted, releases, suite
from benchmarks.causes import Planted
from orchestrator.builds.comparison import BuildComparison
from orchestrator.driver.simulate import simulate
from orchestrator.errors import WeakspotError
from orchestrator.store.events import Purpose
from orchestrator.store.folder import read_folder

RUNS = 30, 40  # of the old campaign and of the new
PASSES = 5  # that the replay runs beside the failures
WEAR = 0.01  # in each run. A planted margin has a standard deviation of about 1.


def _crash(margin: float, rng: np.random.Generator, age: int) -> float:
    if rng.random() < 0.05:
        raise RuntimeError("the rig lost its link")
    return margin


# From a scenario's true margin, a generator and the runs made so far, to the score. A run fails at 0 or more.
RIGS: dict[str, Callable[[float, np.random.Generator, int], float]] = {
    "exact": lambda margin, rng, age: margin,
    "noisy": lambda margin, rng, age: margin + 0.15 * rng.normal(),
    "glitches": lambda margin, rng, age: margin + 2.0 * (rng.random() < 0.1),
    "pass-fail": lambda margin, rng, age: -float(margin + 0.3 * rng.normal() < 0),
    "wear": lambda margin, rng, age: margin + WEAR * age,
    "rarer-glitches": lambda margin, rng, age: margin + 2.0 * (rng.random() < 0.03),
    "two-way-glitches": lambda margin, rng, age: margin + 2.0 * rng.choice([-1, 0, 1], p=[0.05, 0.9, 0.05]),
    "flaky": lambda margin, rng, age: -float(margin < -0.3 or rng.random() > 0.3),
    "noisy-wear": lambda margin, rng, age: margin + WEAR * age + 0.15 * rng.normal(),
    "pass-fail-wear": lambda margin, rng, age: -float(margin + WEAR * age + 0.3 * rng.normal() < 0),
    "lost-runs": _crash,
}


@dataclass
class Rig:
    name: str
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._ages = itertools.count()

    def running(self, build: Planted) -> dict[str, Callable[..., Any]]:
        def target(scenario: Mapping[str, Any]) -> float:
            return RIGS[self.name](build.margin(scenario), self.rng, next(self._ages))

        return {"target": target}


def trial(spec: Planted, rig_name: str, seed: int, home: Path, *, changed: bool) -> dict[str, float]:
    rig, new_spec = Rig(rig_name, np.random.default_rng([seed, 4])), spec
    if changed:
        new_spec = releases.regressed(spec, seed, releases.STEEPNESS["graded"])
        largest = max(spec.causes, key=lambda cause: cause.share)
        new_spec = replace(new_spec, causes=[cause for cause in new_spec.causes if cause is not largest])
    for number, build in enumerate((spec, new_spec)):
        table = {
            "name": spec.name,
            "seed": 2 * seed + number,
            "failure": {"above": 0.0},
            "space": spec.campaign()["space"],
            "target": {"python": "luck.py:RIGS", "runs": RUNS[number], "version": str(number)},
            "search": {"earlier": [str(home / "0")] * number},
        }
        simulate(suite.campaign_of(table), systems=rig.running(build), path=home / str(number))
    old, new = read_folder(home / "0"), read_folder(home / "1")
    comparison = BuildComparison(old, new)
    (changes,) = comparison.by_requirement.values()
    figures = {
        "regressed": comparison.verdict == "regressed",
        "undecided": comparison.verdict == "undecided",
        "untested": comparison.verdict == "untested",
        "fixed": any(change.confirmed for change in changes.fixed),
        "drifts": bool(changes.drift),
        "repeats": sum(run.purpose == Purpose.REPEAT for run in new.state.runs.values()),
    }
    verdicts = releases.replayed(old, "1", rig.running(new_spec), PASSES)
    return figures | {
        "replay: any fixed": any(verdict.word == "fixed" for verdict in verdicts),
        "replay: scenarios": len(verdicts),
        "replay: runs": sum(len(verdict.runs) for verdict in verdicts),
    }


@click.command()
@click.argument("rigs", nargs=-1, type=click.Choice(list(RIGS)))
@click.option("--half", type=click.Choice(["tuning", "held-out"]), default="tuning", show_default=True)
@click.option("--seeds", type=click.IntRange(min=1), default=100, show_default=True)
@click.option("--changed", is_flag=True, help="The second build really differs.")
def main(rigs: tuple[str, ...], half: str, seeds: int, changed: bool) -> None:
    """Play the rigs, by default all, and print each figure's mean over the trials."""
    problems = planted.TUNING if half == "tuning" else planted.HELD_OUT
    for rig in rigs or RIGS:
        trials = []
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as home:
                try:
                    trials.append(
                        trial(problems[seed % len(problems)], rig, seed, Path(home), changed=changed)
                    )
                except WeakspotError as error:
                    click.echo(f"{rig}, seed {seed}, stopped: {error}")
        means = (f"{key} {np.mean([each[key] for each in trials]):.2f}" for key in trials[0])
        click.echo(f"{rig}, {len(trials)} trials: {', '.join(means)}")


if __name__ == "__main__":
    main()
