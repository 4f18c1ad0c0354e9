"""The benchmark's problems. Unless a task says otherwise: 10 random target runs, then 10 batches of 5."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.landscapes import Field, Flaw, Landscape, Shape, embed
from orchestrator.bench.problem import Problem, Recipe, load_problem
from orchestrator.bench.trial import Trial
from orchestrator.campaign.load import ResolvedCampaign, Source, build_domain, validate
from orchestrator.model.evidence import Results
from orchestrator.scenarios.domain import Points
from orchestrator.scenarios.pool import Pool
from orchestrator.scenarios.rows import Layout
from tasks.toy.systems import target_2d

HERE = Path(__file__).parent
_SEARCH = {"initial": 10, "batch": 5}
_COLUMNS = {"proxy": {"column": "proxy"}, "target": {"column": "target", "runs": 60}}
_TRUTH = 100_000  # random scenarios behind a box's cells
NORMAL_LIGHT = 0.85  # above this brightness the manipulation policy sees well, and fails for other causes
_LATENT = 8  # dimensions behind an embedding

# Each with the scores past its threshold at which the paper counts positive samples.
PAPER_TASKS = {"quadruped": (0.8, 1.0), "driving": (0.2, 0.05), "manipulation": ()}
INITIAL_SIZES = (5, 10, 20, 50)
PAPER, TABLES, TUNED_ON, NEW = (
    "the paper's tasks",
    "tables and a toy",
    "synthetic, tuned on",
    "synthetic, held out",
)


def campaign_of(table: dict[str, Any], domain: Pool | None = None) -> ResolvedCampaign:
    campaign, source = validate({"search": _SEARCH, **table}, Source(HERE), {})
    return ResolvedCampaign(campaign, domain or build_domain(campaign, source), source)


def table(file: Path, failure: dict[str, float], features: list[str], runs: int = 60) -> Problem:
    pool = {"file": str(file), "id": "id", "features": features}
    systems = _COLUMNS | {"target": {"column": "target", "runs": runs}}
    return Problem(campaign_of({"name": file.stem, "failure": failure, "pool": pool, **systems}))


def paper_task(name: str) -> Problem:
    return replace(load_problem(HERE / f"tables/{name}.toml"), severities=PAPER_TASKS[name])


def failures_in_normal_light(problem: Problem, trial: Trial) -> int:
    """On the manipulation task, the failures that dim light doesn't explain."""
    failed = problem.loaded.campaign.all_requirements.first.fails(trial.target.y)
    brightness = problem.loaded.domain.column_at("brightness", trial.target.points[failed])
    return sum(value > NORMAL_LIGHT for value in brightness)


def driving_from(initial: int) -> Problem:
    """The paper's study of the initial set's size: 100 searched runs after it."""
    changes = {"name": f"driving-from-{initial}", "search.initial": initial, "target.runs": initial + 100}
    return load_problem(HERE / "tables/driving.toml", changes)


def toy() -> Problem:
    def sample() -> Results:
        x = np.random.default_rng(1).random((_TRUTH, 2))
        return Results(Points.at(x), np.array([target_2d({"x": a, "y": b}) for a, b in (6 * x - 3).tolist()]))

    return replace(load_problem("toy-2d"), sample_target=sample)


@dataclass(frozen=True)
class Synthetic:
    """A box where it has `proxy_runs`, else a pool of `rows` whose proxy is known in full."""

    shape: Shape
    dims: int
    flaw: Flaw
    proxy_runs: int = 0
    rows: int = 0
    pass_fail: bool = False

    @property
    def name(self) -> str:
        return f"{self.shape}-{self.dims}d-{self.flaw}"

    def __call__(self) -> Problem:
        rng = np.random.default_rng(list(self.name.encode()))
        x = rng.random((self.rows or _TRUTH, _LATENT if self.dims > 100 else self.dims))
        landscape = Landscape(self.shape, self.flaw, x, int(rng.integers(2**31)))
        target: Field = (
            (lambda x: (landscape.target(x) >= 1).astype(float)) if self.pass_fail else landscape.target
        )
        head = {"name": self.name, "failure": {"above": 1.0}}
        if self.rows:
            features = embed(x, self.dims, rng) if self.dims > 100 else x
            columns = {f"x{place}": column for place, column in enumerate(features.T)}
            groups = {"x*": list(columns)} if self.dims > 100 else {name: [name] for name in columns}
            results = {"proxy": landscape.proxy(x), "target": target(x)}
            pool = Pool(pa.table(columns | results), Layout(None, groups, list(results)))
            return Problem(campaign_of({**head, "pool": {"file": "generated"}, **_COLUMNS}, pool))

        def system(field: Field) -> Any:
            return lambda scenario, seed=0: float(field(np.array([list(scenario.values())]))[0])

        code = {"python": "landscapes.py:Landscape"}  # stands for the closures below
        box = {
            "space": {f"x{place}": {"low": 0.0, "high": 1.0} for place in range(self.dims)},
            "proxy": {**code, "runs": self.proxy_runs},
            "target": {**code, "runs": 60, "repeatable": True},
        }
        systems = {"proxy": system(landscape.proxy), "target": system(target)}
        return Problem(campaign_of(head | box), systems, lambda: Results(Points.at(x), target(x)))


# `fused` was tuned on other draws of these two shapes...
TUNED = (
    Synthetic("bumps", 3, "good", proxy_runs=500),
    Synthetic("bumps", 8, "blind", proxy_runs=500),
    Synthetic("waves", 19, "biased", proxy_runs=110),
    Synthetic("waves", 6, "noise", proxy_runs=300),
    Synthetic("bumps", 5, "reversed", rows=4000),
    Synthetic("waves", 384, "biased", rows=3000),
)
# ...and never on these two. Keep it so.
HELD_OUT = (
    Synthetic("corners", 4, "biased", proxy_runs=500, pass_fail=True),
    Synthetic("ridges", 10, "blind", proxy_runs=500),
    Synthetic("corners", 19, "good", proxy_runs=110),
    Synthetic("ridges", 3, "noise", proxy_runs=300),
    Synthetic("corners", 8, "reversed", rows=4000),
    Synthetic("ridges", 384, "good", rows=3000),
)


def without_proxy(recipe: Recipe) -> Problem:
    problem = recipe()
    campaign = problem.loaded.campaign.model_copy(update={"proxy": None, "name": f"{problem.name}-no-proxy"})
    systems = {"target": problem.systems["target"]}
    return replace(problem, loaded=replace(problem.loaded, campaign=campaign), systems=systems)


# For each public table, where it fails and its features. Settings are chosen on `TUNING_TABLES` alone.
PUBLIC_TABLES = {
    "beamng": (
        {"above": 19000.0},
        ["target_index", "timeofday", "ego_speed", "trafficamount", "keep_lane", "weather"],
    ),
    "carla": ({"below": 26.0}, ["town", "start_*", "end_*", "length", "turning", "turns"]),
    "cofs": ({"above": 6.8}, ["pore_*", "void_*", "surface_*", "*density*"]),
    "freesolv": ({"below": -9.999}, ["n_*", "rings", "multiple_bonds", "oh", "nh", "carbonyls"]),
    "frenetix": ({"above": 0.5}, ["goal_*", "num_npc", "lane_count", "npc_*", "cutin_*"]),
    "kitti": ({"above": 0.5}, ["sequence", "num_cars", "*_ratio", "image_brightness"]),
    "navsim": ({"below": 0.001}, ["ego_speed", "heading_*", "curvature", "displacement", "roadblocks"]),
    "prosivic": ({"above": 1.0}, ["ped_*", "car_speed"]),
}
COMPARED_TABLES = ("beamng", "carla", "cofs")
TUNING_TABLES = (*COMPARED_TABLES, "frenetix", "navsim")


def _tuning_tables(paired: Path) -> dict[str, Recipe]:
    return {name: partial(table, paired / f"{name}.csv", *PUBLIC_TABLES[name]) for name in COMPARED_TABLES}


def groups(paired: Path | None) -> dict[str, dict[str, Recipe]]:
    """The problems by group and name. `paired` is the folder of the three public tables."""
    return {
        PAPER: {name: partial(paper_task, name) for name in PAPER_TASKS},
        TABLES: {**(_tuning_tables(paired) if paired else {}), "toy-2d": toy},
        TUNED_ON: {problem.name: problem for problem in TUNED},
        NEW: {problem.name: problem for problem in HELD_OUT},
    }
