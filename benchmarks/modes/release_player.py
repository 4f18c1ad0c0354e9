"""Plays trials on whichever weakspot comes first on the path, through its public interface alone.

Standard input holds the request that `benchmarks.modes.release` makes. Each trial is saved as JSON.
"""

import contextlib
import io
import json
import os
import sys
import tempfile
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import weakspot
from benchmarks.planted import PROBLEMS


def _processor_seconds() -> float:
    """With those of finished child processes, in which systems that are named by text run."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def _report(folder: Path) -> dict[str, Any]:
    """`weakspot report DIR --json`, in this process so that its imports are paid for once."""
    (command,) = entry_points(group="console_scripts", name="weakspot")
    sys.argv = ["weakspot", "report", str(folder), "--json"]
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        command.load()()
    return json.loads(output.getvalue())


def _planted_campaign(name: str) -> dict[str, Any]:
    problem = PROBLEMS[name]
    table = problem.campaign()
    table["target"]["python"], table["proxy"]["python"] = problem.target, problem.proxy
    return table


def _play(campaign: str | dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, start = Path(scratch) / "campaign", _processor_seconds()
        played = weakspot.create(campaign, folder, overrides=overrides)
        played.run()
        finished = _processor_seconds()
        rules = [(mode["rule"], mode["requirement"]) for mode in _report(folder)["modes"]]
        seconds = {"seconds": finished - start, "describe_seconds": _processor_seconds() - finished}
        runs = [
            run
            for run in played.results().to_pylist()
            if run["system"] == "target" and run["state"] == "done"
        ]
    return {"runs": runs, "rules": rules, **seconds}


def main() -> None:
    request = json.load(sys.stdin)
    if not Path(weakspot.__file__).resolve().is_relative_to(request["checkout"]):
        raise SystemExit(
            f"weakspot was imported from {weakspot.__file__}, and not from {request['checkout']}."
        )
    campaign = request["campaign"] or _planted_campaign(request["name"])
    for seed, file in request["files"].items():
        trial = _play(campaign, {"seed": int(seed), "target.runs": request["runs"]})
        partial = Path(file).with_suffix(".partial")
        partial.write_text(json.dumps(trial), encoding="utf-8")
        partial.replace(file)


if __name__ == "__main__":
    main()
