"""Runs a Scenic program on the Newtonian simulator. Needs `pip install scenic`."""

import functools
import random

import numpy as np
import scenic


@functools.cache
def declared():
    """Scenic takes any name in `params`, so a misspelt one would change nothing."""
    return set(scenic.scenarioFromFile("crossing.scenic", mode2D=True).params)


def simulate(scenario, seed, timestep):
    if misspelt := scenario.keys() - declared():
        raise ValueError(f"crossing.scenic has no param {', '.join(misspelt)}; spell it as the program does")
    random.seed(seed)
    np.random.seed(seed)
    program = scenic.scenarioFromFile("crossing.scenic", params=scenario, mode2D=True)
    scene, _ = program.generate()
    simulation = program.getSimulator().simulate(scene, timestep=timestep)
    if simulation is None:
        return {"invalid": "a `require` of the program rejected it"}
    trace = {name: [value for _, value in series] for name, series in simulation.result.records.items()}
    trace["time"] = timestep * np.arange(len(trace["gap"]))
    return {"min_gap": min(trace["gap"]), "trace": trace}
