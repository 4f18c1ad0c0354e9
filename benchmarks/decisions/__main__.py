"""python -m benchmarks.decisions STUDY [--trials N] [--data DIR]

equal      how often equal candidates give a winner
roboarena  real trials of four policies
proxy      the runs that a proxy saves a comparison
envelope   envelopes against brute force; the trials are for each problem and proxy
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import closed_loop
from benchmarks.decisions import races
from benchmarks.decisions.envelopes import envelopes
from orchestrator.bench.summary import markdown

RACES = {"equal": races.equal, "roboarena": races.roboarena, "proxy": races.proxy}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=[*RACES, "envelope"])
    parser.add_argument("--trials", type=int, help="Default: 400, or 25 for envelopes.")
    held_out = [problem.name for problem in closed_loop.HELD_OUT]
    parser.add_argument("--problem", nargs="+", choices=closed_loop.PROBLEMS, default=held_out)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--data", type=Path, help="The folder that holds policies/.")
    options = parser.parse_args(arguments)
    if options.study in RACES:
        print(markdown(RACES[options.study](options.trials or 400, options.data)))
        return
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        print(markdown(envelopes(pool, options.problem, options.trials or 25)))


if __name__ == "__main__":
    main()
