"""Does the search serve a hard requirement beside an easy one, and a rare kind beside common ones?

python -m benchmarks.requirements [--seeds 20] [--data DIR]
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks import suite
from benchmarks.causes import Blob, Cause, Corner, Flaws, Number, Planted, Score, Slope
from orchestrator.bench.problem import Problem
from orchestrator.bench.trial import Contender, play
from orchestrator.driver.simulate import simulate
from orchestrator.kinds import split_kinds

SPACE = {name: Number(0, 1, 0.5) for name in "abcdef"}
CAUSES = (
    Cause("common", Slope({"a": 1, "b": 0.6}), 0.2),
    Cause("rare", Corner({"c": 1, "a": -1.3}), 0.02),
    Cause("very_rare", Blob({"d": (0.3, 1), "e": (0.7, 1), "b": (0.25, 1.3)}), 0.003),
)
FAIR_PROXY = Flaws(gain=0.9, bias=-0.2, shift=0.04, drift=0.2)
PARTS = [Planted(c.name, SPACE, [c], Score(c.name, "above", 1.0), FAIR_PROXY, 60, 500) for c in CAUSES]


def broken_requirements(strategy: str, seed: int) -> set[str]:
    table = PARTS[0].campaign() | {"seed": seed, "requirements": {c.name: {"above": 1.0} for c in CAUSES}}
    del table["failure"]
    table["search"]["strategy"] = strategy
    table["target"]["python"] = table["proxy"]["python"] = "causes.py:Planted"  # stands for the two below
    systems = {
        "target": lambda scenario, seed=0: {p.name: p.target(scenario)[p.name] for p in PARTS},
        "proxy": lambda scenario, seed=0: {p.name: p.proxy(scenario)[p.name] for p in PARTS},
    }
    state = simulate(suite.campaign_of(table), systems=systems).state
    return {name for run in state.counted for name in state.broken(run)}


def navsim(file: Path) -> Problem:
    failure, features = suite.PUBLIC_TABLES["navsim"]
    table = {
        "name": "navsim",
        "failure": failure,
        "pool": {"file": str(file.resolve()), "id": "id", "features": features},
        "proxy": {"columns": {"score": "proxy", "kind": "proxy_kind"}},
        "target": {"columns": {"score": "target", "kind": "kind"}, "runs": 150},
    }
    return Problem(suite.campaign_of(table))


def kinds_found(problem: Problem, strategy: str, seed: int) -> Counter[str]:
    target = play(problem, Contender.parse(strategy), seed, describe=False).target
    failed = target.y >= problem.loaded.campaign.all_requirements.combined.threshold
    return Counter(["any"] * failed.sum() + [k for text in target.kinds[failed] for k in split_kinds(text)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--data", type=Path, help="The folder that holds paired/navsim.csv.")
    options = parser.parse_args()
    seeds = range(options.seeds)
    for strategy in ("fused", "proxy-top", "random"):
        broken = [broken_requirements(strategy, seed) for seed in seeds]
        print(
            f"{strategy}: all three broken on {sum(len(b) == len(CAUSES) for b in broken)} of {len(seeds)} seeds"
        )
    if options.data:
        problem = navsim(options.data / "paired/navsim.csv")
        for strategy in ("fused", "proxy-top", "random"):
            counts = [kinds_found(problem, strategy, seed) for seed in seeds]
            means = {kind: np.mean([some[kind] for some in counts]) for kind in sorted(set().union(*counts))}
            print(f"{strategy}:", ", ".join(f"{kind} {mean:.1f}" for kind, mean in means.items()), flush=True)


if __name__ == "__main__":
    main()
