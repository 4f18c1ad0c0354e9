"""`python -m benchmarks.modes --half tuning fused random`."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import click

import orchestrator
from benchmarks.modes import problems
from benchmarks.modes.release import Release, digest_of_code
from benchmarks.modes.table import BASELINE, problem_means, table
from orchestrator.bench.tournament import Entry, Tournament
from orchestrator.bench.trial import Contender
from orchestrator.errors import InputError, WeakspotError

RELEASE = "release"
_BEHIND_FUSED = ("strategies", "model", "modes")
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


def parse_contender(text: str) -> Contender:
    """As in `weakspot bench`, except that the key `goal` goes to `search.goal`."""
    contender = Contender.parse(text)
    settings = dict(contender.settings)
    search = {"goal": settings.pop("goal")} if "goal" in settings else {}
    revision = ""
    if contender.strategy == "fused":
        revision = digest_of_code(*(Path(orchestrator.__file__).with_name(name) for name in _BEHIND_FUSED))
    return replace(contender, settings=settings, search=search, revision=revision)


@click.command()
@click.argument("labels", metavar="CONTENDER...", nargs=-1, required=True)
@click.option("--half", type=click.Choice(problems.HALVES), default="tuning", show_default=True)
@click.option("--problem", "names", multiple=True, help="Play only this one; give it again for more.")
@click.option("--seeds", type=click.IntRange(min=1), default=20, show_default=True)
@click.option("--jobs", type=click.IntRange(min=1), default=2, show_default=True)
@click.option("--data", type=_FOLDER, help="The folder that holds paired/ and go1/.")
@click.option("--release", "checkout", type=_FOLDER, help="The checkout that plays as `release`.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/modes", show_default=True)
def main(
    labels: tuple[str, ...],
    half: str,
    names: tuple[str, ...],
    seeds: int,
    jobs: int,
    data: Path | None,
    checkout: Path | None,
    out: Path,
) -> None:
    """Play the missing trials of each CONTENDER, which is NAME[:KEY=VALUE,...] or `release`, and print the means."""
    wanted = list(dict.fromkeys([*labels, BASELINE, "random"] if half == "tables" else labels))
    try:
        recipes = problems.recipes(half, data)
        if unknown := set(names) - recipes.keys():
            raise InputError(f"--half {half} has no problem {min(unknown)!r}. It has {', '.join(recipes)}.")
        if RELEASE in wanted and not checkout:
            raise InputError("The contender `release` needs --release, a checkout of it.")
        release = Release(checkout, out) if RELEASE in wanted else None
        tournament = Tournament([recipes[name] for name in dict.fromkeys(names or recipes)], out)
        entries = _play(
            tournament, [parse_contender(text) for text in wanted if text != RELEASE], seeds, jobs
        )
        if release:
            with ThreadPoolExecutor(jobs) as pool:
                list(pool.map(lambda problem: release.play(problem, seeds), tournament.problems))
        means = {}
        for place, problem in enumerate(tournament.problems):
            trials = {
                entry.contender.label: tournament.trials(entry) for entry in entries if entry.problem == place
            }
            if release:
                trials[RELEASE] = release.trials(problem, seeds)
            means[problem.name] = problem_means(problem, {label: trials[label] for label in wanted})
    except WeakspotError as error:
        raise click.ClickException(str(error)) from None
    click.echo(table(means))


def _play(tournament: Tournament, contenders: list[Contender], seeds: int, jobs: int) -> list[Entry]:
    entries = []
    for place, problem in enumerate(tournament.problems):
        for contender in contenders:
            contender.build(problem.loaded)  # a bad setting is refused before any work
            contender.search_for(problem.loaded)
            entries.append(Entry(place, contender, seeds))
    missing = tournament.missing(entries)
    click.echo(f"{len(missing)} of {len(entries) * seeds} trials to play.", err=True)
    with closing(tournament.play(missing, jobs)) as played:
        list(played)
    return entries


if __name__ == "__main__":
    main()
