"""How well `predict` does after 20 target runs, as the proxy's runs grow.

python -m benchmarks.predict --half tuning --seeds 20 --proxy-runs 1000 10000 100000 [--plot FILE]
python -m benchmarks.predict --scale
"""

import argparse
import hashlib
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

import orchestrator
from benchmarks import closed_loop, suite
from benchmarks.causes import Columns
from benchmarks.closed_loop import Simulated
from benchmarks.modes.release import digest_of_code
from orchestrator.bench.summary import known_mean, markdown
from orchestrator.driver.simulate import simulate
from orchestrator.errors import InputError
from orchestrator.files import LEDGER_FILE, replacing
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables.writing import write_csv_table
from orchestrator.views.predict import Predictor, chance_of_any

HALVES = {"tuning": closed_loop.TUNING, "held-out": closed_loop.HELD_OUT}
PROXIES = ("good", "useless", "reversed", "none")
TARGET_RUNS, FRESH_SCENARIOS = 20, 20_000
BINS, LEAST_SHARE = 10, 0.01
MEASURES = ("recall", "precision", "calibration error", "largest gap")
_BEHIND_A_TRIAL = ("model", "strategies", "planning", "modes")

Figures = dict[str, Any]


def proxy_of(problem: Simulated, kind: str) -> Callable[..., Any]:
    """A reversed proxy is mirrored in the limit. A useless one gives its result for some other scenario."""
    metric = problem.score.metric
    if kind == "reversed":
        return lambda scenarios: {metric: 2 * problem.score.limit - problem.proxy(scenarios)[metric]}
    if kind == "useless":
        values = problem.proxy(problem.draw(4099, np.random.default_rng(2)))[metric]
        return lambda scenarios, seeds: {metric: values[seeds % len(values)]}
    return problem.proxy


def play(
    problem: Simulated,
    proxy: str,
    proxy_runs: int,
    seed: int,
    runs: int = TARGET_RUNS,
    path: Path | None = None,
) -> Snapshot:
    table = problem.campaign(runs, proxy_runs) | {"seed": seed}
    table["target"]["python"] = table["proxy"]["python"] = "closed_loop.py:PROBLEMS"  # `systems` stand in
    systems = {"target": problem.target, "proxy": proxy_of(problem, proxy)}
    if proxy == "none":
        del table["proxy"], systems["proxy"]
    return simulate(suite.campaign_of(table), systems=systems, path=path)


def fresh(problem: Simulated) -> tuple[Columns, np.ndarray]:
    """Scenarios, and whether one run of the target fails in each."""
    rng = np.random.default_rng(1)
    columns = problem.draw(FRESH_SCENARIOS, rng)
    return columns, problem.score.fails(problem.target_values(columns, rng))


def judge(chances: np.ndarray, failed: np.ndarray) -> Figures:
    """Each bin has its number of scenarios, and by how much their chances add up to more than their failures."""
    flagged, bins = chances >= 0.5, np.minimum(chances * BINS, BINS - 1).astype(int)
    return {
        "recall": float(flagged[failed].mean()),
        "precision": float(failed[flagged].mean()) if flagged.any() else np.nan,
        "sizes": np.bincount(bins, minlength=BINS).tolist(),
        "excess": np.bincount(bins, chances - failed, minlength=BINS).tolist(),
    }


def pooled(trials: list[Figures]) -> dict[str, float]:
    """A trial that ends with no model has a recall of 0, and no other figure."""
    modelled = [trial for trial in trials if "sizes" in trial]
    figures = dict.fromkeys(MEASURES, np.nan) | {"no model": len(trials) - len(modelled)}
    figures["recall"] = float(np.mean([trial["recall"] for trial in trials]))
    if modelled:
        sizes, excess = (np.array([trial[key] for trial in modelled]) for key in ("sizes", "excess"))
        large = sizes.sum(0) >= LEAST_SHARE * sizes.sum()
        figures["precision"] = _mean([trial["precision"] for trial in modelled])
        figures["calibration error"] = float(np.abs(excess).sum() / sizes.sum())
        figures["largest gap"] = float(np.max(np.abs(excess.sum(0))[large] / sizes.sum(0)[large]))
    return figures


def _mean(values: list[float]) -> float:
    return float(np.nanmean(values)) if not np.isnan(values).all() else np.nan


@dataclass(frozen=True)
class Trial:
    problem: str
    proxy: str
    proxy_runs: int
    seed: int
    folder: Path

    @property
    def file(self) -> Path:
        return self.folder / f"{self.problem}-{self.proxy}-{self.proxy_runs}-{self.seed}.json"

    def record(self) -> None:
        problem = closed_loop.PROBLEMS[self.problem]
        with threadpool_limits(1):
            snapshot = play(problem, self.proxy, self.proxy_runs, self.seed)
            columns, failed = fresh(problem)
            try:
                predictor = Predictor(snapshot, print)
            except InputError:
                figures: Figures = {"recall": 0.0}
            else:
                figures = judge(chance_of_any(predictor.chances(snapshot.domain.encode(columns))), failed)
        with replacing(self.file) as partial:
            partial.write_text(json.dumps(figures))


Setup = tuple[str, int]  # a kind of proxy, and its runs
Results = dict[str, dict[Setup, dict[str, float]]]  # by problem
OWN_VERDICTS: Setup = ("its own verdicts", 0)


def measure(problems: list[Simulated], setups: list[Setup], seeds: int, jobs: int, out: Path) -> Results:
    """Trials are kept under a digest of the code, so a change to the model plays them again."""
    code = digest_of_code(*(Path(orchestrator.__file__).with_name(name) for name in _BEHIND_A_TRIAL))
    folder = out / f"{code}-{hashlib.sha256(Path(closed_loop.__file__).read_bytes()).hexdigest()[:8]}"
    trials = [
        Trial(p.name, *setup, seed, folder) for seed in range(seeds) for p in problems for setup in setups
    ]
    missing = [trial for trial in trials if not trial.file.exists()]
    print(f"{len(missing)} of {len(trials)} trials to play.", file=sys.stderr)
    if jobs == 1:
        list(map(Trial.record, missing))
    else:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(Trial.record, missing))
    results: Results = {}
    for problem in problems:
        columns, failed = fresh(problem)
        flagged = problem.score.fails(problem.proxy(columns)[problem.score.metric])
        results[problem.name] = {OWN_VERDICTS: pooled([judge(flagged.astype(float), failed)])}
        for setup in setups:
            files = (Trial(problem.name, *setup, seed, folder).file for seed in range(seeds))
            results[problem.name][setup] = pooled([json.loads(file.read_text()) for file in files])
    parts = list(results.values())
    results["mean"] = {
        setup: {key: _mean([part[setup][key] for part in parts]) for key in MEASURES}
        | {"no model": sum(part[setup]["no model"] for part in parts)}
        for setup in parts[0]
    }
    return results


def table(results: Results) -> str:
    rows = [["problem", "proxy", "proxy runs", *MEASURES, "no model"]]
    for name, part in results.items():
        for (proxy, runs), figures in part.items():
            cells = (known_mean([figures[key]], ".3f") for key in MEASURES)
            rows.append([name, proxy, f"{runs:,}" if runs else "", *cells, str(figures["no model"])])
    return markdown(rows)


def plot(results: Results, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"predict after {TARGET_RUNS} target runs, with a good proxy")
    for axes, key in zip(figure.subplots(1, 2, sharey=True), MEASURES, strict=False):
        for (name, part), marker in zip(results.items(), "os^vD", strict=False):
            runs = sorted(count for proxy, count in part if proxy == "good")
            style = {"color": "black", "linewidth": 2.5} if name == "mean" else {"linewidth": 1}
            axes.plot(runs, [part["good", count][key] for count in runs], marker=marker, label=name, **style)
        axes.axhline(results["mean"][OWN_VERDICTS][key], color="grey", ls="--", label="the proxies' verdicts")
        axes.set(xscale="log", xlabel="proxy runs", title=key)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    with replacing(file) as partial:
        figure.savefig(partial, format=file.suffix[1:] or "png", dpi=110)


def _drive(name: str, proxy_runs: int, runs: int, folder: Path) -> tuple[float, float]:
    """The seconds, and this process's peak memory in GB. The proxy runs in it, so that counts too."""
    began = time.perf_counter()
    play(closed_loop.PROBLEMS[name], "good", proxy_runs, 0, runs, folder)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _slowest_batch(folder: Path) -> float:
    batches = [0.0]
    for line in (folder / LEDGER_FILE).read_text().splitlines():
        for event in json.loads(line).get("events", ()):
            if event["event"] in ("screened", "planned"):
                batches[-1] += event.get("seconds", 0)
            if event["event"] == "planned":
                batches.append(0.0)
    return max(batches)


def scale(problem: Simulated, proxy_runs: int, scenarios: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, plan = Path(scratch, "c"), Path(scratch, "plan.csv")
        for runs, what in (
            (TARGET_RUNS, "the campaign"),
            (TARGET_RUNS + 5, "resuming it for one more batch"),
        ):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak = pool.submit(_drive, problem.name, proxy_runs, runs, folder).result()
            print(f"{problem.name}, {proxy_runs:,} proxy runs, {what}: {seconds:.1f} s, peak {peak:.2f} GB")
        print(f"choosing the slowest batch, with its screening: {_slowest_batch(folder):.1f} s")
        with plan.open("w", newline="") as file:
            write_csv_table(file, pa.table(problem.draw(scenarios, np.random.default_rng(1))))
        began, command = time.perf_counter(), Path(sys.executable).with_name("weakspot")
        subprocess.run([command, "predict", folder, plan, "-o", plan.with_name("out.csv")], check=True)
        print(f"predict on {scenarios:,} scenarios from a file: {time.perf_counter() - began:.1f} s")


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number from 1")
    return int(text)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--half", choices=HALVES, default="tuning")
    parser.add_argument("--problem", nargs="+", default=[], help="Play only these of the half.")
    parser.add_argument("--proxy", nargs="+", choices=PROXIES, default=PROXIES)
    parser.add_argument("--proxy-runs", nargs="+", type=_count, help="Default: 1000 10000 100000.")
    parser.add_argument("--seeds", type=_count, default=20)
    parser.add_argument("--jobs", type=_count, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/predict"))
    parser.add_argument("--plot", type=Path, metavar="FILE")
    parser.add_argument(
        "--scale", action="store_true", help="Time the first problem, with a million proxy runs."
    )
    parser.add_argument("--agreement", action="store_true", help="Describe the problems, and play nothing.")
    options = parser.parse_args(arguments)
    known = {problem.name: problem for problem in HALVES[options.half]}
    if unknown := set(options.problem) - known.keys():
        parser.error(f"--half {options.half} has no problem {min(unknown)!r}. It has {', '.join(known)}.")
    if options.plot and "good" not in options.proxy:
        parser.error("--plot shows the good proxy. Add it to --proxy.")
    problems = [known[name] for name in dict.fromkeys(options.problem or known)]
    if options.scale:
        scale(problems[0], max(options.proxy_runs or [1_000_000]), 100_000)
    elif options.agreement:
        facts = {problem.name: closed_loop.agreement(problem) for problem in problems}
        rows = ([name, *(f"{value:.2f}" for value in each.values())] for name, each in facts.items())
        print(markdown([["problem", *facts[problems[0].name]], *rows]))
    else:
        counts = options.proxy_runs or [1000, 10_000, 100_000]
        setups = list({(kind, 0 if kind == "none" else n): None for kind in options.proxy for n in counts})
        results = measure(problems, setups, options.seeds, options.jobs, options.out)
        print(table(results))
        if options.plot:
            plot(results, options.plot)


if __name__ == "__main__":
    main()
