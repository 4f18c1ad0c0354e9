"""`weakspot bench`."""

import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import click

from orchestrator.cli.arguments import set_option
from orchestrator.cli.main import show
from orchestrator.errors import InputError, WeakspotError

_USUAL = ("fused", "scout", "proxy-top", "random")


@click.command()
@click.argument("campaigns", metavar="CAMPAIGN...", nargs=-1, required=True)
@click.option(
    "--strategy",
    "strategies",
    multiple=True,
    metavar="NAME[:KEY=VALUE,...]",
    help=f"One to compare; give it again for more. Default: {', '.join(_USUAL)}.",
)
@click.option(
    "--seeds", type=click.IntRange(1, 10_000), default=20, show_default=True, help="Trials of each."
)
@click.option("--jobs", type=click.IntRange(min=1), help="Trials at once. Default: one for each core.")
@click.option(
    "--fresh",
    metavar="N",
    type=click.IntRange(0, 1_000_000),
    default=0,
    show_default=True,
    help="Random scenarios to run on a `python` target, on which the rules are checked.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs/bench",
    show_default=True,
    help="Where the trials, tables and plots go.",
)
@set_option
def bench(
    campaigns: tuple[str, ...],
    strategies: tuple[str, ...],
    seeds: int,
    jobs: int | None,
    fresh: int,
    out: Path,
    settings: tuple[str, ...],
) -> None:
    """Compare strategies over many seeds.

    CAMPAIGN is a file or a built-in task whose target is a column or a repeatable simulation.
    The same command again plays only the trials that are missing.
    """
    from orchestrator.bench.problem import load_problem
    from orchestrator.bench.scores import Standings
    from orchestrator.bench.summary import plot_curves, summary, trial_rows
    from orchestrator.bench.tournament import Entry, Tournament
    from orchestrator.bench.trial import Contender
    from orchestrator.campaign.load import parse_override
    from orchestrator.driver.workers.cluster import cores
    from orchestrator.files import replacing
    from orchestrator.formatting import counted
    from orchestrator.tables.writing import write_csv

    changes = dict(map(parse_override, settings))
    if "search.strategy" in changes:
        raise InputError("--set search.strategy has no effect here; name each strategy with --strategy.")
    contenders = [Contender.parse(text) for text in dict.fromkeys(strategies or _USUAL)]
    tournament = Tournament([partial(load_problem, name, changes) for name in dict.fromkeys(campaigns)], out)
    entries = []
    for place, problem in enumerate(tournament.problems):
        for contender in contenders:
            contender.build(problem.loaded)  # a bad setting is refused before any work
            entries.append(Entry(place, contender, seeds))

    missing = tournament.missing(entries)
    click.echo(f"{len(missing)} of {len(entries) * seeds} trials to play.", err=True)
    blocks = [tournament.missing_blocks(place, fresh) for place in range(len(tournament.problems))]
    if runs := sum(block.size for some in blocks for block in some):
        click.echo(f"{counted(runs, 'fresh scenario')} to run.", err=True)
    steps, workers = len(missing) + sum(map(len, blocks)), jobs or cores()
    try:
        with click.progressbar(length=steps, file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
            # New workers for each campaign, since two may import different modules of the same name.
            for place in range(len(tournament.problems)):
                own = [(entry, seed) for entry, seed in missing if entry.problem == place]
                for work in (
                    tournament.play(own, workers),
                    tournament.run_blocks(place, blocks[place], workers),
                ):
                    with closing(work):
                        for _ in work:
                            bar.update(1)
    except KeyboardInterrupt:
        raise WeakspotError("Stopped. The finished trials are kept; the same command carries on.") from None

    standings = [
        Standings.of(
            problem,
            {e.contender.label: tournament.trials(e) for e in entries if e.problem == place},
            fresh=tournament.fresh(place, fresh),
        )
        for place, problem in enumerate(tournament.problems)
    ]
    text = summary(standings, settings)
    show(text.rstrip())
    with replacing(out / "summary.md") as path:
        path.write_text(text, encoding="utf-8")
    with replacing(out / "trials.csv") as path, path.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, trial_rows(standings))
    for one in standings:
        plot_curves(one, out / f"{one.name}.png")
    click.echo(f"summary.md, trials.csv and the plots are in {out}", err=True)
