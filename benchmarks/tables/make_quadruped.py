"""Makes quadruped.csv: `python -m benchmarks.tables.make_quadruped`. It carries on where it stopped."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from benchmarks.tables.appending import extend
from tasks.quadruped.score import AXES, FAILURE_ERROR, random_commands
from tasks.quadruped.systems import Proxy, SimulatedTarget

TABLE = Path(__file__).with_name("quadruped.csv")
SEED = 2000  # not the training's


def _rows(start: int, count: int) -> Iterator[list[object]]:
    commands = random_commands(np.random.default_rng(SEED), count).round(4)
    proxy, target = Proxy(), SimulatedTarget()
    for row in range(start, count):
        scenario = dict(zip(AXES, commands[row], strict=True))
        values = (*commands[row], proxy(scenario)["score"], target(scenario, seed=row)["score"])
        yield [row, *(f"{value:.4f}" for value in values)]


@click.command()
@click.option("-o", "--out", type=click.Path(dir_okay=False, path_type=Path), default=TABLE)
@click.option("--rows", type=click.IntRange(min=2), default=2000, show_default=True)
def main(out: Path, rows: int) -> None:
    """Run random commands on the proxy and on the simulated target, and sum up the first ROWS."""
    extend(out, ["id", *AXES, "proxy", "target"], lambda start: _rows(start, rows))
    proxy, target = np.loadtxt(out, delimiter=",", skiprows=1, usecols=(4, 5), max_rows=rows, unpack=True)
    for name, scores in (("proxy", proxy), ("target", target)):
        click.echo(
            f"{name}: {np.mean(scores >= FAILURE_ERROR):.1%} fail, median error {np.median(scores):.3f}"
        )
    click.echo(f"Pearson correlation over {rows} commands: {np.corrcoef(proxy, target)[0, 1]:.2f}")


if __name__ == "__main__":
    main()
