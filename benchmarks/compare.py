"""The tables of docs/benchmarks.md and docs/reproducing.md: `python -m benchmarks.compare play`, then `report`."""

from contextlib import closing
from functools import partial
from pathlib import Path

import click

from benchmarks import suite
from benchmarks.contenders import ABLATIONS, DEFAULT, FROM_EACH_SIZE, MOST_FAILURES, OURS, PEERS, UNSCREENED
from benchmarks.paper_report import in_normal_light, paper_tables
from benchmarks.report import comparison_tables
from orchestrator.bench.problem import Recipe
from orchestrator.bench.scores import Standings
from orchestrator.bench.summary import plot_curves, summary
from orchestrator.bench.tournament import Entry, Tournament
from orchestrator.errors import WeakspotError


def line_up(groups: dict[str, dict[str, Recipe]], out: Path, seeds: int) -> tuple[Tournament, list[Entry]]:
    recipes = {name: recipe for group in groups.values() for name, recipe in group.items()}
    fields = []
    for name, recipe in recipes.items():
        contenders = [DEFAULT, MOST_FAILURES, *OURS, *PEERS]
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
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder that holds paired/. Without it the three public tables are left out.",
)
@click.option("--out", type=click.Path(path_type=Path), default="runs/benchmarks", show_default=True)
@click.option("--seeds", type=click.IntRange(min=1), default=20, show_default=True)
@click.option("--jobs", type=click.IntRange(min=1), default=2, show_default=True)
def main(action: str, names: tuple[str, ...], data: Path | None, out: Path, seeds: int, jobs: int) -> None:
    """Play the missing trials of the methods and problems named (default: all), or report on all played."""
    try:
        groups = suite.groups(data and data / "paired")
        tournament, entries = line_up(groups, out, seeds)
        if action == "report":
            _report(tournament, entries, groups, out)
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
        if absent := methods & set(names) - {entry.contender.label for entry in entries}:
            raise click.UsageError(f"{min(absent)} does not play on {', '.join(sorted(problems))}.")
        with closing(tournament.play(tournament.missing(entries), jobs)) as played:
            for path in played:
                click.echo(path, err=True)
    except WeakspotError as error:
        raise click.ClickException(str(error)) from None


def _report(tournament: Tournament, entries: list[Entry], groups: dict[str, dict], out: Path) -> None:
    standings, normal_light = {}, {}
    for place, problem in enumerate(tournament.problems):
        trials = {e.contender.label: tournament.trials(e) for e in entries if e.problem == place}
        if any(trials.values()):
            standings[problem.name] = Standings.of(problem, trials, accuracy=problem.name == "quadruped")
            plot_curves(standings[problem.name], out / f"{problem.name}.png")
        if problem.name == "manipulation":
            normal_light = in_normal_light(problem, trials)
    if not standings:
        raise WeakspotError(f"{out} holds no trials. Run `play` first.")
    (out / "summary.md").write_text("\n".join(summary([one]) for one in standings.values()), encoding="utf-8")
    tables = paper_tables(standings, normal_light)
    played = {group: [name for name in names if name in standings] for group, names in groups.items()}
    if played[suite.NEW]:
        tables |= comparison_tables(standings, {group: names for group, names in played.items() if names})
    else:
        click.echo("The comparison with other tools needs trials of a held-out problem.", err=True)
    click.echo("\n\n".join(f"### {title}\n\n{table}" for title, table in tables.items()))


if __name__ == "__main__":
    main()
