"""The comparison in docs/benchmarks.md: `python -m benchmarks.compare play`, then `report`."""

import os
from contextlib import closing
from functools import partial
from pathlib import Path

import click

from benchmarks import suite
from benchmarks.contenders import ABLATIONS, DEFAULT, FROM_EACH_SIZE, OURS, PEERS, UNSCREENED
from benchmarks.report import write_report
from orchestrator.bench.plots import plot_curves
from orchestrator.bench.scores import Standings
from orchestrator.bench.summary import summary
from orchestrator.bench.tournament import Entry, Tournament
from orchestrator.errors import WeakspotError

_DATA = Path(os.environ.get("WEAKSPOT_TEST_DATA", suite.HERE.parents[1] / "shared" / "data"))


def line_up(paired: Path, out: Path, seeds: int) -> tuple[Tournament, list[Entry]]:
    groups = suite.groups(paired)
    recipes = {name: recipe for group in groups.values() for name, recipe in group.items()}
    fields = []
    for name, recipe in recipes.items():
        contenders = [DEFAULT, *OURS, *PEERS]
        contenders += ABLATIONS if name in groups[suite.PAPER] | groups[suite.TABLES] else []
        contenders += [UNSCREENED] if "-19d-" in name else []
        fields.append((recipe, contenders))
    fields += [(partial(suite.without_proxy, recipes[n]), [DEFAULT]) for n in recipes if n.endswith("-noise")]
    fields += [(partial(suite.driving_from, size), FROM_EACH_SIZE) for size in suite.INITIAL_SIZES]
    entries = [Entry(place, one, seeds) for place, (_, contenders) in enumerate(fields) for one in contenders]
    return Tournament([recipe for recipe, _ in fields], out), entries


@click.command()
@click.argument("action", type=click.Choice(["play", "report"]))
@click.argument("names", nargs=-1)
@click.option("--data", type=click.Path(path_type=Path), default=_DATA, help="The folder that holds paired/.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/benchmarks", show_default=True)
@click.option("--seeds", type=click.IntRange(min=1), default=20, show_default=True)
@click.option("--jobs", type=click.IntRange(min=1), default=2, show_default=True)
def main(action: str, names: tuple[str, ...], data: Path, out: Path, seeds: int, jobs: int) -> None:
    """Play the missing trials of the methods and problems named (default: all), or report on all played."""
    try:
        tournament, entries = line_up(data / "paired", out, seeds)
        if action == "report":
            _report(tournament, entries, suite.groups(data / "paired"), out)
            return
        methods, problems = {e.contender.label for e in entries}, {p.name for p in tournament.problems}
        if unknown := set(names) - methods - problems:
            raise click.UsageError(f"There is no method or problem {min(unknown)!r}.")
        methods, problems = methods & set(names) or methods, problems & set(names) or problems
        entries = [
            e
            for e in entries
            if e.contender.label in methods and tournament.problems[e.problem].name in problems
        ]
        with closing(tournament.play(tournament.missing(entries), jobs)) as played:
            for path in played:
                click.echo(path, err=True)
    except WeakspotError as error:
        raise click.ClickException(str(error)) from None


def _report(tournament: Tournament, entries: list[Entry], groups: dict[str, dict], out: Path) -> None:
    standings = {}
    for place, problem in enumerate(tournament.problems):
        trials = {e.contender.label: tournament.trials(e) for e in entries if e.problem == place}
        if not any(trials.values()):
            raise WeakspotError(f"{problem.name} has not been played. Run `play` first.")
        standings[problem.name] = Standings.of(problem, trials, accuracy=problem.name == "quadruped")
        plot_curves(standings[problem.name], out / f"{problem.name}.png")
    (out / "summary.md").write_text("\n".join(summary([one]) for one in standings.values()), encoding="utf-8")
    click.echo(write_report(standings, {group: list(names) for group, names in groups.items()}))


if __name__ == "__main__":
    main()
