"""`python -m benchmarks.shrink --half held-out`: how much milder ten target runs make a failure.

Each trial runs a planted problem's campaign with a random search, so that the figures don't move with the default
strategy, and then shrinks one of its failures. `--strategy fused --start mildest` is the harder case, in which the
search has already been at the edge.
"""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np

from benchmarks import planted
from benchmarks.causes import Planted
from benchmarks.modes.problems import planted_problem
from orchestrator.driver.loop import Loop
from orchestrator.driver.scheduler import ShrinkScheduler
from orchestrator.operations import shrinking
from orchestrator.scenarios.domain import Domain, Points, distance_from_nominal, encode_stored, nominal_values
from orchestrator.shrink.planning import shrink_progress
from orchestrator.store.configure import configure
from orchestrator.store.memory import MemoryStorage
from orchestrator.store.run import Run

RUNS = 10
BRUTE_FORCE_DRAWS, BRUTE_FORCE_ROUNDS = 20_000, 6


@dataclass(frozen=True)
class Trial:
    """Distances from nominal, and counts of the idle parameters."""

    before: float
    after: float
    least: float
    idle: int
    idle_reset: int
    runs: int


class _FixedNoise:
    """Gives every scenario the noise of one seed, as a shrink runs them all with the failure's."""

    def __init__(self, seed: int) -> None:
        self._noise = np.random.default_rng(seed).standard_normal(1)[0]

    def standard_normal(self, count: int) -> np.ndarray:
        return np.full(count, self._noise)


def least_distance(spec: Planted, domain: Domain, failure: Run) -> float:
    """By brute force, among the scenarios between the failure and nominal that fail with the same kind."""
    rng, start = np.random.default_rng(0), encode_stored(domain, [failure.stored]).x
    widths = [feature.columns.stop - feature.columns.start for feature in domain.features]
    shape = (BRUTE_FORCE_DRAWS, len(widths))
    best, least = np.zeros(len(widths)), float(distance_from_nominal(domain, Points.at(start))[0])
    for round_number in range(BRUTE_FORCE_ROUNDS):
        # The first round looks everywhere, and each later one more closely around the best so far.
        changed = rng.random(shape) < 0.6
        progress = np.clip(best + changed * rng.normal(0, 2 * 0.35**round_number, shape), 0, 1)
        points, _ = domain.snap(start + np.repeat(progress, widths, axis=1) * (domain.nominal_x - start))
        columns = {name: domain.column_at(name, points) for name in spec.space}
        values, kinds = spec.target_results(columns, _FixedNoise(failure.seed))
        alike = spec.score.fails(values) & (kinds == failure.outcome.kind)
        distances = np.where(alike, distance_from_nominal(domain, points), np.inf)
        if distances.min() < least:
            best, least = progress[distances.argmin()], float(distances.min())
    return least


def play(name: str, seed: int, strategy: str = "random", start: str = "any") -> Trial | None:
    """None if the campaign found no failure."""
    spec, problem = planted.PROBLEMS[name], planted_problem(name)
    campaign, domain = problem.loaded.campaign, problem.loaded.domain
    changes = {"seed": seed, "search": campaign.search.model_copy(update={"strategy": strategy})}
    folder, _ = configure(
        MemoryStorage(), replace(problem.loaded, campaign=campaign.model_copy(update=changes))
    )
    Loop(folder, callables=problem.systems).run()
    if not (failures := folder.state.failures):
        return None
    distances = distance_from_nominal(domain, folder.snapshot().points(failures))
    place = distances.argmin() if start == "mildest" else np.random.default_rng(seed).integers(len(failures))
    plan = shrinking.begin(folder, failures[place].id, RUNS)
    Loop(folder, callables=problem.systems, scheduler=ShrinkScheduler(folder)).run()

    snapshot = folder.snapshot()
    mildest = shrink_progress(snapshot, plan.goals[0]).mildest
    return Trial(
        before=float(distances[place]),
        after=float(distance_from_nominal(domain, snapshot.points([mildest]))[0]),
        least=least_distance(spec, domain, failures[place]),
        idle=len(spec.idle),
        idle_reset=sum(mildest.scenario[name] == nominal_values(domain)[name] for name in spec.idle),
        runs=snapshot.state.shrink.used,
    )


def table_row(label: str, trials: list[Trial]) -> str:
    before, after, least = np.array([(trial.before, trial.after, trial.least) for trial in trials]).T
    idle, can_be_halved = sum(trial.idle for trial in trials), least <= before / 2
    cells = [
        label,
        str(len(trials)),
        *(f"{values.mean():.2f}" for values in (before, after, least, after / before, least / before)),
        f"{np.sum(can_be_halved & (after <= before / 2))} of {can_be_halved.sum()}",
        f"{sum(trial.idle_reset for trial in trials)} of {idle}" if idle else "",
    ]
    return f"| {' | '.join(cells)} |"


@click.command()
@click.option("--half", type=click.Choice(["tuning", "held-out"]), default="tuning", show_default=True)
@click.option("--seeds", type=click.IntRange(min=1), default=20, show_default=True)
@click.option("--strategy", default="random", show_default=True, help="Of the campaign before the shrink.")
@click.option("--start", type=click.Choice(["any", "mildest"]), default="any", show_default=True)
@click.option(
    "--out", type=click.Path(path_type=Path), help="A folder that keeps the trials, to resume from."
)
def main(half: str, seeds: int, strategy: str, start: str, out: Path | None) -> None:
    """Shrink one failure of each campaign, and print the mean distances from nominal."""

    def kept_or_played(name: str, seed: int) -> Trial | None:
        if out is None:
            return play(name, seed, strategy, start)
        if not (file := out / f"{name}-{strategy}-{start}-{seed}.json").exists():
            trial = play(name, seed, strategy, start)
            out.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(trial and vars(trial)), encoding="utf-8")
        fields = json.loads(file.read_bytes())
        return fields and Trial(**fields)

    click.echo(
        "| Problem | Trials | Before | After | Least | After / before | Least / before "
        "| Halved, where possible | Idle parameters reset |"
    )
    click.echo("|---" * 9 + "|")
    everything = []
    for spec in planted.TUNING if half == "tuning" else planted.HELD_OUT:
        if trials := [trial for seed in range(seeds) if (trial := kept_or_played(spec.name, seed))]:
            click.echo(table_row(spec.name, trials))
            everything += trials
    click.echo(table_row("all", everything))


if __name__ == "__main__":
    main()
