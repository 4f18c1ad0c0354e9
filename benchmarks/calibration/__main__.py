"""python -m benchmarks.calibration STUDY [--half held-out] [--seeds 20] [--data DIR]

saved      15 target runs with calibration, against 60 with none
intervals  how often the 95% intervals hold the true values, where the proxy can be exactly right
missing    30 target runs with calibration and without, where the gap is all missing physics
budget     the answer as the proxy's runs grow; `--plot FILE` draws it
"""

import argparse
import hashlib
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import orchestrator
from benchmarks import closed_loop
from benchmarks.calibration import problems
from benchmarks.calibration.problems import NAMES, Gap
from benchmarks.calibration.trial import Figures, Trial, agreement, brute_force, fresh_scenarios
from benchmarks.modes.release import digest_of_code
from orchestrator.bench.summary import known_mean, markdown
from orchestrator.files import replacing

Setup = tuple[Gap, bool, int, int | None]  # whether it calibrates, the target's runs and the proxy's
STUDIES: dict[str, list[Setup]] = {
    "saved": [("both", True, 15, None), ("both", False, 60, None)],
    "intervals": [("values", True, 15, 1200)],
    "missing": [("effect", True, 30, 1200), ("effect", False, 30, 1200)],
    "budget": [("both", True, 15, runs) for runs in (300, 1000, 10_000, 100_000)],
}
Results = dict[str, dict[Setup, list[Figures]]]  # by problem


def measure(names: list[str], setups: list[Setup], options: argparse.Namespace) -> Results:
    """Trials are kept under a digest of the code, so a change to the model plays them again."""
    packages = (
        Path(orchestrator.__file__).with_name(n) for n in ("model", "strategies", "planning", "modes")
    )
    sources = (
        Path(problems.__file__),
        Path(closed_loop.__file__),
        Path(closed_loop.__file__).with_name("go1.py"),
    )
    truths = options.out / hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:8]
    folder = truths / digest_of_code(*packages)
    trials = {
        (name, setup, seed): Trial(name, *setup, seed, options.data, truths, folder)
        for seed in range(options.seeds)
        for name in names
        for setup in setups
    }
    missing = [trial for trial in trials.values() if not trial.file.exists()]
    print(f"{len(missing)} of {len(trials)} trials to play.", file=sys.stderr)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(Trial.record, missing))
    results: Results = {name: {setup: [] for setup in setups} for name in names}
    for (name, setup, _), trial in trials.items():
        results[name][setup].append(json.loads(trial.file.read_text()))
    if options.study == "saved":
        print(
            markdown(
                [
                    ["problem", "fails", "F1 with itself", "F1 of the nominal proxy"],
                    *(_facts(trials[n, setups[0], 0]) for n in names),
                ]
            ),
            end="\n\n",
        )
    return results


def _facts(trial: Trial) -> list[str]:
    problem = trial.spec
    failed, again = (
        problem.score.fails(brute_force(problem, "both", trial.truths, n)) for n in (False, True)
    )
    nominal = problem.scores(
        fresh_scenarios(problem), problem.nominal | {"noise": 0}, np.random.default_rng(0)
    )
    figures = (
        failed.mean(),
        agreement(again, failed)["F1"],
        agreement(problem.score.fails(nominal), failed)["F1"],
    )
    return [problem.name, *(f"{figure:.2f}" for figure in figures)]


def table(results: Results) -> str:
    setups = list(first := next(iter(results.values())))
    keys = list(first[setups[0]][0])
    every = {setup: [trial for part in results.values() for trial in part[setup]] for setup in setups}
    rows = [["problem", "calibrated", "target runs", "proxy runs", *keys]]
    for name, part in (results | {"mean": every}).items():
        for (_, calibrated, runs, proxy_runs), trials in part.items():
            cells = (known_mean([trial[key] for trial in trials], ".3f") for key in keys)
            rows.append(
                [
                    name,
                    "yes" if calibrated else "no",
                    str(runs),
                    f"{proxy_runs:,}" if proxy_runs else "",
                    *cells,
                ]
            )
    return markdown(rows)


def plot(results: Results, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for (name, part), marker in zip(results.items(), "os^vDP", strict=False):
        scores = [np.mean([trial["F1"] for trial in trials]) for trials in part.values()]
        axes.plot([setup[3] for setup in part], scores, marker=marker, label=name)
    axes.set(xscale="log", xlabel="proxy runs", ylabel="F1 on fresh scenarios")
    axes.set_title("predict after 15 target runs, with calibration")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    with replacing(file) as partial:
        figure.savefig(partial, format=file.suffix[1:] or "png", dpi=110)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--half", choices=NAMES, default="tuning")
    parser.add_argument("--problem", nargs="+", choices=[name for half in NAMES.values() for name in half])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--data", type=Path, help="The folder that holds go1/.")
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args(arguments)
    results = measure(options.problem or NAMES[options.half], STUDIES[options.study], options)
    print(table(results))
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
