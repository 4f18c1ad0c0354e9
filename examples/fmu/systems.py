"""Runs an FMU. Needs `pip install fmpy`."""

from fmpy import simulate_fmu


def simulate(scenario, step):
    return {"trace": simulate_fmu("Cruise.fmu", start_values=scenario, stop_time=30, output_interval=step)}
