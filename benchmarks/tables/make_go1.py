"""Makes go1.csv: `python -m benchmarks.tables.make_go1 --data DIR`. It carries on where it stopped."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from benchmarks.go1 import SCORE, SPACE, TABLE, Go1
from benchmarks.tables.appending import extend
from orchestrator.errors import InputError

SEED = 2000


def _rows(robot: Go1, start: int, count: int) -> Iterator[list[object]]:
    for row in range(start, count):
        rng = np.random.default_rng([SEED, row])
        scenario = {name: round(rng.uniform(axis.low, axis.high), 3) for name, axis in SPACE.items()}
        yield [row, *scenario.values(), f"{robot.target(scenario, seed=row)[SCORE.metric]:.4g}"]


@click.command()
@click.option("--data", type=click.Path(path_type=Path), required=True, help="The folder that holds go1/.")
@click.option("-o", "--out", type=click.Path(dir_okay=False, path_type=Path), default=TABLE)
@click.option("--rows", type=click.IntRange(min=1), default=2000, show_default=True)
def main(data: Path, out: Path, rows: int) -> None:
    """Run random scenarios on the Go1's target, each with its id as the seed."""
    try:
        robot = Go1(data)
    except InputError as error:
        raise click.ClickException(str(error)) from None
    extend(out, ["id", *SPACE, SCORE.metric], lambda start: _rows(robot, start, rows))


if __name__ == "__main__":
    main()
