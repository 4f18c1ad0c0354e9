"""python -m benchmarks.signals STUDY [--seeds 10] [--data DIR]

falsify  the runs until the first failure, with no proxy: on the transmission with --data, and else on our own problems
rules    the rules against brute force, and how simple a shrunk signal is
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.signals.falsifiers import METHODS
from benchmarks.signals.studies import falsify, rules
from orchestrator.bench.summary import markdown


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["falsify", "rules"])
    parser.add_argument("--method", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--data", type=Path, help="The folder that holds transmission/.")
    options = parser.parse_args(arguments)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        print(markdown((falsify if options.study == "falsify" else rules)(pool, options)))


if __name__ == "__main__":
    main()
