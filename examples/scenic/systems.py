"""Runs a Scenic program. Needs `pip install scenic`."""

import functools
import random
from numbers import Real

import numpy as np
import scenic
from scenic.core.distributions import RejectionException
from scenic.core.errors import InvalidScenarioError
from scenic.core.vectors import Vector


def load(program, model, params):
    return scenic.scenarioFromFile(program, params={"render": False, **params}, model=model, mode2D=True)


@functools.cache
def declared(program, model):
    """Scenic takes any name in `params`, so a misspelt one would change nothing."""
    return set(load(program, model, {}).params)


def simulate(scenario, seed, timestep, program="crossing.scenic", model=None, seconds=None):
    if misspelt := scenario.keys() - declared(program, model):
        raise ValueError(f"{program} has no param {', '.join(misspelt)}; spell it as the program does")
    random.seed(seed)
    np.random.seed(seed)
    try:
        loaded = load(program, model, scenario)
        scene, _ = loaded.generate()
    except (RejectionException, InvalidScenarioError) as error:
        return {"invalid": f"Scenic finds no scene with these values: {error}"}
    steps = seconds and round(seconds / timestep)
    simulation = loaded.getSimulator().simulate(scene, maxSteps=steps, timestep=timestep)
    if simulation is None:
        return {"invalid": "a `require` of the program rejected the simulation"}
    return results(simulation.result, timestep)


def results(result, timestep):
    """A `record` becomes a signal, whose extremes are metrics. A `record initial` or `final` is a metric."""
    steps = range(len(result.trajectory))
    metrics, signals = {}, {}
    for name, record in result.records.items():
        if is_series(record):
            for step, value in record:
                for signal, number in numbers(name, value).items():
                    signals.setdefault(signal, {})[step] = number
        else:
            metrics.update(numbers(name, record))
    trace = {"time": [timestep * step for step in steps]}
    for signal, samples in signals.items():
        trace[signal] = [samples.get(step) for step in steps]
        metrics.setdefault(f"min_{signal}", np.min(list(samples.values())))
        metrics.setdefault(f"max_{signal}", np.max(list(samples.values())))
    return {**metrics, "trace": trace}


def is_series(record):
    """Scenic gives a series as a list of (step, value)."""
    return isinstance(record, list) and all(
        isinstance(sample, tuple) and len(sample) == 2 and isinstance(sample[0], int) for sample in record
    )


def numbers(name, value):
    """A vector `place` becomes `place_x`, `place_y` and `place_z`. Text, objects and images are left out."""
    if isinstance(value, (Vector, tuple)) and len(value) <= 3:
        parts = {f"{name}_{axis}": part for axis, part in zip("xyz", value, strict=False)}
    else:
        parts = {name: value}
    return {key: part for key, part in parts.items() if isinstance(part, (Real, np.bool_))}
