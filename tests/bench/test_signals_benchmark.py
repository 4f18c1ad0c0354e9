"""The benchmarks of signals and of calibration, and the problems behind them."""

import numpy as np
import pytest

from benchmarks.calibration import __main__ as calibration
from benchmarks.signals.falsifiers import METHODS, runs_to_fail
from benchmarks.signals.problems import Driven
from benchmarks.signals.transmission import Transmission
from tests.support import heater


def test_the_transmission_matches_the_trace_from_simulink(shared_data):
    model = Transmission(shared_data)
    reference = np.genfromtxt(model.folder / "reference.csv", delimiter=",", names=True)
    trace = model({n: {"time": reference["time"], "value": reference[n]} for n in ("throttle", "brake")})[
        "trace"
    ]
    count = min(len(reference), len(trace["time"]))
    assert count > 700 and trace["gear"][:count] == reference["gear"][:count].tolist()
    assert trace["speed"][:count] == pytest.approx(reference["speed"][:count], abs=0.02)
    assert trace["rpm"][:count] == pytest.approx(reference["rpm"][:count], abs=25)
    held = model({name: {"time": [0, 30], "value": [v, v]} for name, v in (("throttle", 0), ("brake", 325))})
    assert set(held["trace"]["gear"]) == {1} and max(map(abs, held["trace"]["speed"])) < 0.5


@pytest.mark.parametrize("method", METHODS)
def test_each_falsifier_stops_at_its_first_failure_or_its_budget(method):
    if method == "PSY-TaLiRo":
        pytest.importorskip("staliro")
    space = {
        "room": {"low": 0.0, "high": 1.0},
        "power": {"low": 0.0, "high": 10.0, "points": 3, "duration": 8.0},
    }
    for limit, breakable in ((25, True), (41, False)):
        peaks = []

        def target(scenario):
            peaks.append((result := heater.run(scenario))["trace"]["warmth"].max())  # noqa: B023
            return result

        runs = runs_to_fail(Driven("heater", space, f"always (warmth < {limit})", target), method, 14, 0)
        assert max(peaks[:-1], default=0) < limit
        assert (
            (runs, peaks[-1] > limit) == (len(peaks), True)
            if breakable
            else (runs, len(peaks)) == (np.inf, 14)
        )


@pytest.mark.slow
def test_the_calibration_benchmark_gives_its_table(tmp_path, capsys):
    calibration.main(
        ["intervals", "--problem", "bend", "--seeds", "1", "--jobs", "1", "--out", str(tmp_path)]
    )
    headings, _, row, _ = (
        [cell.strip() for cell in line.split("|")] for line in capsys.readouterr().out.splitlines()
    )
    assert float(row[headings.index("width")]) < 0.3 < float(row[headings.index("held")])
