"""Which of the highway example's requirements each method breaks: `python -m benchmarks.highway [--seeds 20]`."""

import argparse
import json
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np

from actors.robustness import robustness
from benchmarks.peers import psy_taliro
from examples.highway.systems import target
from orchestrator.bench.summary import markdown, with_margin
from orchestrator.campaign.formulas import parse_formula
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.simulate import simulate

FILE = Path(__file__).parents[1] / "examples/highway/campaign.toml"
CAMPAIGN = tomllib.loads(FILE.read_text(encoding="utf-8"))
REQUIREMENTS = load_campaign(FILE).campaign.all_requirements
PEERS = {"psy-taliro, one search": psy_taliro.CONJUNCTION, "psy-taliro, one for each": psy_taliro.FORMULAS}
METHODS = ("fused", "proxy-top", "random", *PEERS)


def broken_by(result: dict) -> list[str]:
    """Judges a peer's run by the campaign's own requirements."""
    broken = []
    for name, requirement in REQUIREMENTS.items():
        if requirement.holds:
            value = robustness(parse_formula(requirement.holds), result["trace"])
        else:
            value = float(result[requirement.metric])
        if requirement.fails(value):
            broken.append(name)
    return broken


def play(method: str, seed: int) -> list[list[str]]:
    """For each target run, the requirements that it broke."""
    if method in PEERS:
        results = psy_taliro.falsify(
            CAMPAIGN["space"], target, PEERS[method], CAMPAIGN["target"]["runs"], seed
        )
        return [broken_by(result) for result in results]
    changes = {"seed": seed, "search.strategy": method}
    if method == "random":
        changes["proxy.runs"] = 1  # it never reads them
    state = simulate(load_campaign(FILE, changes)).state
    return [state.broken(run) for run in state.counted]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("runs/highway-peers"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    names = list(REQUIREMENTS)
    rows = [["method", "runs", *names, "seeds that break all three"]]
    for method in METHODS:
        trials = []
        for seed in range(options.seeds):
            file = options.out / f"{method}-{seed}.json"
            if not file.exists():
                file.write_text(json.dumps(play(method, seed)))
            trials.append(json.loads(file.read_text()))
        counts = [Counter(name for run in trial for name in run) for trial in trials]
        means = [with_margin(np.array([count[name] for count in counts])) for name in names]
        all_broken = sum(len(count) == len(names) for count in counts)
        rows.append(
            [method, f"{np.mean(list(map(len, trials))):.0f}", *means, f"{all_broken} of {len(trials)}"]
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
