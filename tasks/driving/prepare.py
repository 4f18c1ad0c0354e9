"""`weakspot prepare driving`. What is heavy is imported once the flags are known to be sound."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

EXISTING = click.Path(exists=True, path_type=Path)
NO_FEATURES = ("id", "recording", "vehicle", "start", "log", "open_loop_ttc", "closed_loop_ttc")
NEEDS = {
    "hazards": "commonroad",
    "maps": "nuplan",
    "interpreter": "nuplan",
    "override": "nuplan",
    "reactive": "nuplan",
}
EXCLUDES = {"commonroad": ("nuplan", "open_loop", "closed_loop"), "closed_loop": ("planner", "reactive")}


@click.command()
@click.option(
    "-o", "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="The folder to make."
)
@click.option("--commonroad", type=Path, metavar="PATH", help="A CommonRoad XML file, or a folder of them.")
@click.option(
    "--hazards",
    type=click.IntRange(0, 60),
    metavar="N",
    help="Perturbed copies of a CommonRoad scenario, for each kind of hazard. Default: 1.",
)
@click.option("--nuplan", type=Path, metavar="DIR", help="A folder of nuPlan logs (.db).")
@click.option("--maps", type=Path, metavar="DIR", help="nuPlan's maps folder.")
@click.option("--interpreter", type=EXISTING, metavar="PYTHON", help="The Python that has nuplan-devkit.")
@click.option(
    "--override",
    multiple=True,
    metavar="KEY=VALUE",
    help="A Hydra override for the devkit; give it again for more.",
)
@click.option("--reactive", is_flag=True, help="In nuPlan's closed loop, other vehicles react to the ego.")
@click.option("--open-loop", type=EXISTING, help="The devkit's open-loop results, to stand as the proxy.")
@click.option("--closed-loop", type=EXISTING, help="Its closed-loop results, to stand as the target.")
@click.option("--planner", metavar="FILE.py:NAME", help="Your planner. Default: IDM.")
@click.option(
    "--features",
    default="descriptors",
    show_default=True,
    metavar="descriptors|text|FILE",
    help="What the search learns from: plain numbers, embedded descriptions, or your own embeddings.",
)
def prepare(out: Path, features: str, **given: Any) -> dict[str, str | bytes]:
    """A planner in recorded traffic, from CommonRoad or nuPlan."""
    _check_flags({name for name, value in given.items() if value not in (None, ()) and value is not False})
    _check_data(given)
    if features not in ("descriptors", "text") and not Path(features).is_file():
        raise click.UsageError(f"--features {features}: give descriptors, text, or a file of embeddings.")
    for package in ["shapely", "commonroad"] if given["commonroad"] else ["shapely"]:
        if not find_spec(package):
            raise click.UsageError(
                f'The package {package} is missing: in a clone of weakspot, pip install ".[driving]"'
            )
    planner = _from_folder(given["planner"], out) if given["planner"] else None

    from . import sources
    from .campaign_file import campaign_files

    if given["commonroad"]:
        hazards = 1 if given["hazards"] is None else given["hazards"]
        prepared = sources.from_commonroad(given["commonroad"], hazards, planner)
    else:
        devkit = given["nuplan"] and sources.Devkit(
            given["interpreter"], given["nuplan"], given["maps"], list(given["override"]), given["reactive"]
        )
        results = {"proxy": given["open_loop"], "target": given["closed_loop"]}
        prepared = sources.from_nuplan(
            devkit, {name: path for name, path in results.items() if path}, planner
        )
    columns = _encode(prepared.rows, features)
    click.echo(f"The pool has {len(prepared.rows)} scenarios.", err=True)
    return {**prepared.files, **campaign_files(prepared.rows, columns, prepared.systems)}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_flags(given: set[str]) -> None:
    if not given & {"commonroad", "nuplan", "closed_loop"}:
        raise click.UsageError(
            "Give --commonroad (free, at https://commonroad.in.tum.de), --nuplan, or --closed-loop results."
        )
    for name in sorted(given):
        if name in NEEDS and NEEDS[name] not in given:
            raise click.UsageError(f"{_flag(name)} needs {_flag(NEEDS[name])}.")
        if others := sorted(given.intersection(EXCLUDES.get(name, ()))):
            raise click.UsageError(f"{_flag(others[0])} has no effect with {_flag(name)}; leave one out.")
    if "nuplan" in given and not {"maps", "interpreter"} <= given:
        raise click.UsageError(
            "--nuplan needs --maps, and --interpreter: the Python of an environment with the devkit, "
            "installed as https://github.com/motional/nuplan-devkit says."
        )


def _check_data(given: dict[str, Any]) -> None:
    nuplan = "nuPlan's logs and maps come from https://www.nuscenes.org/nuplan, after registration."
    cures = {
        "commonroad": "Get scenarios from https://commonroad.in.tum.de.",
        "nuplan": nuplan,
        "maps": nuplan,
    }
    for name, cure in cures.items():
        if given[name] and not given[name].exists():
            raise click.UsageError(f"{_flag(name)}: there is no {given[name]}. {cure}")
    if given["nuplan"] and not any(given["nuplan"].glob("*.db")):
        raise click.UsageError(
            f"{given['nuplan']} holds no .db file; name a split, such as splits/mini. {nuplan}"
        )
    if given["maps"] and not any(given["maps"].glob("*.json")):
        raise click.UsageError(
            f"{given['maps']} holds no nuplan-maps-v1.0.json; name the folder that does. {nuplan}"
        )


def _from_folder(planner: str, out: Path) -> str:
    """Relative where the file is inside the folder, so that they can move together."""
    file, _, name = planner.rpartition(":")
    if not (file.endswith(".py") and os.path.isfile(file) and name.isidentifier()):
        raise click.UsageError(f"--planner {planner}: give FILE.py:NAME, with a file that exists.")
    path, home = Path(file).resolve(), out.resolve()
    return f"{path.relative_to(home) if path.is_relative_to(home) else path}:{name}"


def _encode(rows: list[dict[str, Any]], features: str) -> list[str]:
    """Adds each row's description, and its embedding if one is wanted. Returns the columns to learn from."""
    from .descriptors import description
    from .embeddings import embed, read_embeddings

    plain = [name for name in rows[0] if name not in NO_FEATURES]
    for row in rows:
        row["description"] = description(row)
    if features == "descriptors":
        return plain
    if features == "text":
        vectors = embed([row["description"] for row in rows])
    else:
        vectors = read_embeddings(Path(features), [row["id"] for row in rows])
    for row, vector in zip(rows, vectors.tolist(), strict=True):
        row["embedding"] = vector
    return ["embedding"]
