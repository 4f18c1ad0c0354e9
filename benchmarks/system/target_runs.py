"""How the driver's own time grows with the number of target runs.

python -m benchmarks.system.target_runs [RUNS...]

The target is an instant callable, and `random` chooses batches of 5. The times are processor time.
"""

import sys
import tempfile
import time

import weakspot


def seconds_for(runs: int) -> float:
    table = {
        "failure": {"above": 0.8},
        "space": {"x": {"low": 0.0, "high": 1.0}, "y": {"low": 0.0, "high": 1.0}},
        "target": {"python": lambda scenario: scenario["x"] * scenario["y"], "runs": runs},
        "search": {"strategy": "random"},
    }
    with tempfile.TemporaryDirectory() as folder:
        campaign, began = weakspot.create(table, folder), time.process_time()
        campaign.run()
        return time.process_time() - began


if __name__ == "__main__":
    seconds_for(10)  # the imports
    for count in map(int, sys.argv[1:] or (1000, 2500, 5000, 10_000)):
        seconds = seconds_for(count)
        print(f"{count:,} runs: {seconds:.2f} s, {1000 * seconds / count:.2f} ms each", flush=True)
