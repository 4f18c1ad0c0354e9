"""How busy asynchronous target workers are, and what they find, against synchronous batches of the same size.

python -m benchmarks.system.asynchronous WORKERS [--ray] [PROBLEM...]

Runs sleep for 1 s, and 15% of them for 10 s. The problems are the held-out planted ones. With `--ray` the workers
are actors of the embedded Ray, and otherwise child processes, which start sooner.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import weakspot
from benchmarks.planted import HELD_OUT
from benchmarks.system import planted_systems
from benchmarks.system.planted_systems import campaign_table, failures_and_causes
from benchmarks.system.speed import WEAKSPOT

RUNS_PER_WORKER = 12
Rows = list[dict[str, Any]]


def play(problem: str, workers: int, *, asynchronous: bool, ray: bool) -> Rows:
    """Timing doesn't change what synchronous batches find, so those don't sleep."""
    options = {"problem": problem, "sleep": asynchronous}
    target = {"runs": RUNS_PER_WORKER * workers * (2 if ray else 1), "workers": workers, "options": options}
    search = {"asynchronous": asynchronous, "batch": 5 if asynchronous else workers}
    with tempfile.TemporaryDirectory() as folder:
        campaign = weakspot.create(campaign_table(problem, target=target, search=search), folder)
        if not asynchronous:
            campaign.run({"target": lambda scenario, seed: planted_systems.target(scenario, seed, problem)})
        elif ray:
            subprocess.run([WEAKSPOT, "run", folder, "--no-report"], check=True, capture_output=True)
        else:
            campaign.run()
        return [row for row in campaign.results().to_pylist() if row["system"] == "target"]


def busy_share(rows: Rows, workers: int, since: float) -> float:
    """Until the last run starts."""
    began, ended = (np.array([row[f"metric.{key}"] for row in rows]) for key in ("began", "ended"))
    last = began.max()
    return float((ended.clip(since, last) - began.clip(since, last)).sum() / (workers * (last - since)))


def all_up(rows: Rows, workers: int) -> float:
    """When the last worker starts its first run."""
    firsts = {
        row["metric.worker"]: row["metric.began"] for row in sorted(rows, key=lambda r: -r["metric.began"])
    }
    assert len(firsts) == workers
    return float(max(firsts.values()))


def main(workers: int, problems: list[str], ray: bool) -> None:
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[2])
    found = []
    for problem in problems:
        rows = play(problem, workers, asynchronous=True, ray=ray)
        ours = failures_and_causes(problem, rows)
        theirs = failures_and_causes(problem, play(problem, workers, asynchronous=False, ray=ray))
        first, up = min(row["metric.began"] for row in rows), all_up(rows, workers)
        print(
            f"{problem}, {len(rows)} runs: {busy_share(rows, workers, first):.1%} busy from the first run, and "
            f"{busy_share(rows, workers, up):.1%} once all workers were up, {up - first:.0f} s later; "
            f"failures and causes {ours} against {theirs}",
            flush=True,
        )
        found.append([ours, theirs])
    failures, causes = np.divide(*np.sum(found, axis=0))
    print(
        f"{workers} workers: {failures:.2f}x the failures and {causes:.2f}x the causes of synchronous batches"
    )


if __name__ == "__main__":
    count, *names = [word for word in sys.argv[1:] if word != "--ray"]
    main(int(count), names or [problem.name for problem in HELD_OUT], "--ray" in sys.argv)
