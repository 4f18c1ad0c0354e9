"""Runs an FMU. Needs `pip install fmpy`."""

from tempfile import TemporaryDirectory

import numpy as np
from fmpy import extract, read_model_description
from fmpy.simulation import Recorder, instantiate_fmu, simulate_fmu


def simulate(scenario, step, fmu="Cruise.fmu", seconds=30, interface=None):
    description = read_model_description(fmu)
    inputs = {name: signal for name, signal in scenario.items() if isinstance(signal, dict)}
    values = {name: value for name, value in scenario.items() if name not in inputs}
    with TemporaryDirectory() as folder:
        instance = instantiate_fmu(extract(fmu, folder), description, interface)
        try:
            rows = simulate_fmu(
                folder,
                fmu_instance=instance,
                start_values=values,
                input=table(inputs),
                stop_time=seconds,
                output_interval=step,
            )
            # For Model Exchange, FMPy leaves out the event at which an FMU ends itself, such as a collision.
            end = Recorder(instance, description)
            end.sample(rows["time"][-1])
        finally:
            instance.freeInstance()
    return {"trace": signals(np.concatenate([rows, end.result()]))}


def table(inputs):
    """The scenario's signals on one time axis, as FMPy takes them."""
    if not inputs:
        return None
    time = np.unique(np.concatenate([signal["time"] for signal in inputs.values()]))
    columns = [np.interp(time, signal["time"], signal["value"]) for signal in inputs.values()]
    return np.rec.fromarrays([time, *columns], names=["time", *inputs])


def signals(rows):
    """An array `y` becomes `y_1`, `y_2` and so on."""
    trace = {}
    for name in rows.dtype.names:
        for index in np.ndindex(rows.dtype[name].shape):
            trace[name + "".join(f"_{i + 1}" for i in index)] = rows[name][(slice(None), *index)]
    return trace
