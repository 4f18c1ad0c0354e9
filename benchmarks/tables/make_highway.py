"""Makes highway.csv: `python -m benchmarks.tables.make_highway`. It carries on where it stopped."""

import runpy
import tomllib
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from actors.robustness import robustness
from benchmarks.tables.appending import extend
from orchestrator.campaign.formulas import parse_formula

TABLE = Path(__file__).with_name("highway.csv")
EXAMPLE = Path(__file__).parents[2] / "examples/highway"
CAMPAIGN = tomllib.loads((EXAMPLE / "campaign.toml").read_text(encoding="utf-8"))
SEED = 2000


def _scenario(row: int) -> dict[str, object]:
    rng = np.random.default_rng([SEED, row])
    return {
        name: str(rng.choice(axis["choices"]))
        if "choices" in axis
        else round(rng.uniform(axis["low"], axis["high"]), 3)
        for name, axis in CAMPAIGN["space"].items()
    }


def _value(requirement: dict, result: dict) -> float:
    if "holds" in requirement:
        return robustness(parse_formula(requirement["holds"]), result["trace"])
    return float(result[requirement["metric"]])


def _rows(start: int, count: int) -> Iterator[list[object]]:
    target = runpy.run_path(str(EXAMPLE / "systems.py"))["target"]
    for row in range(start, count):
        scenario = _scenario(row)
        result = target(scenario, seed=row)
        values = (f"{_value(requirement, result):.6g}" for requirement in CAMPAIGN["requirements"].values())
        yield [row, *scenario.values(), *values, result.get("kind", "")]


@click.command()
@click.option("-o", "--out", type=click.Path(dir_okay=False, path_type=Path), default=TABLE)
@click.option("--rows", type=click.IntRange(min=1), default=2000, show_default=True)
def main(out: Path, rows: int) -> None:
    """Run random scenarios of the highway example on its target, and keep each requirement's value."""
    header = ["id", *CAMPAIGN["space"], *CAMPAIGN["requirements"], "kind"]
    extend(out, header, lambda start: _rows(start, rows))


if __name__ == "__main__":
    main()
