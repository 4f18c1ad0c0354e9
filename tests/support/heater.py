"""A system that takes the signal `power`. Its heat is the energy of the first four seconds, and the room's."""

import csv
import json
import sys

import numpy as np

TIMES = np.arange(33) / 4


def run(scenario):
    power = np.interp(TIMES[:16] + 0.125, scenario["power"]["time"], scenario["power"]["value"])
    warmth = scenario.get("gain", 1) * np.r_[0, power / 4, np.zeros(16)].cumsum()
    return {"heat": warmth[-1] + scenario["room"], "trace": {"time": TIMES, "warmth": warmth}}


def many(scenarios):
    power, others = scenarios["power"], [name for name in scenarios if name != "power"]
    results = [
        run({name: scenarios[name][row] for name in others} | {"power": power | {"value": values}})
        for row, values in enumerate(power["value"])
    ]
    warmth = np.array([result["trace"]["warmth"] for result in results])
    return {
        "heat": np.array([result["heat"] for result in results]),
        "trace": {"time": TIMES, "warmth": warmth},
    }


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        table = list(csv.DictReader(file))
    signal = {name: [float(row[name]) for row in table] for name in ("time", "value")}
    print(json.dumps({"heat": run({"power": signal, "room": float(sys.argv[2])})["heat"]}))
