"""The two systems on nuPlan, through the devkit's own simulation and metric. It runs in the devkit's Python."""

from __future__ import annotations

import copy
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .plug_in import load_planner
from .scene import FAILURE_TTC, TTC_CAP, Drive, run_result

EXPERIMENTS = {
    "open": "open_loop_boxes",
    "closed": "closed_loop_nonreactive_agents",
    "reactive": "closed_loop_reactive_agents",
}
DEFAULTS = (
    "planner=idm_planner",
    "scenario_builder=nuplan",
    "scenario_filter=all_scenarios",
    "simulation_metric=simulation_closed_loop_nonreactive_agents",  # the open-loop set has no TTC
)
TTC_METRIC = "time_to_collision_within_bound"
METRICS = ("ego_lane_change", "no_ego_at_fault_collisions", TTC_METRIC)  # each needs those before it
MISSING = (
    "this Python has no working nuplan-devkit ({}). Install it as https://github.com/motional/nuplan-devkit "
    "says, and name that environment's Python as the interpreter"
)


def hydra_arguments(loop: str, overrides: Sequence[str]) -> list[str]:
    if loop not in EXPERIMENTS:
        raise ValueError(f"the option loop is {loop!r}; it must be one of {', '.join(EXPERIMENTS)}")
    given = {override.partition("=")[0] for override in overrides}
    defaults = [default for default in DEFAULTS if default.partition("=")[0] not in given]
    return [f"+simulation={EXPERIMENTS[loop]}", *defaults, *overrides]


def compose(logs: str, maps: str, loop: str, overrides: Sequence[str]) -> Any:
    """The configuration that the devkit's run_simulation.py would have."""
    arguments = hydra_arguments(loop, overrides)
    for folder in (logs, maps):
        if not os.path.exists(folder):
            raise ValueError(
                f"{folder} is not on this machine; the nuPlan data comes from https://www.nuscenes.org/nuplan"
            )
    try:
        import hydra
        import nuplan.planning.script as script
        from omegaconf import OmegaConf
    except ImportError as error:
        raise ValueError(MISSING.format(error)) from None
    with hydra.initialize_config_dir(str(Path(script.__file__).parent / "config" / "simulation")):
        config = hydra.compose("default_simulation", arguments)
    OmegaConf.set_struct(config, False)
    builder = config.scenario_builder
    builder.data_root = builder.sensor_root = os.path.abspath(logs)
    builder.map_root = os.path.abspath(maps)
    config.callback = {}  # no simulation log of many megabytes for each run
    config.selected_simulation_metrics = [f"{name}_statistics" for name in METRICS]
    return config


def only(scenario: Mapping[str, Any]) -> dict[str, Any]:
    """The filter for one scenario. A moment may have several types, and the type decides the seconds to cut out."""
    types = None if scenario["type"] == "unknown" else [scenario["type"]]
    return {"scenario_tokens": [scenario["id"]], "log_names": [scenario["log"]], "scenario_types": types}


def capped(times: Sequence[float]) -> np.ndarray:
    """The devkit's times, without infinity and the last digits that its steps of 0.1 leave."""
    return np.minimum(np.asarray(times, dtype=float), TTC_CAP).round(6)


def as_drive(egos: Sequence[Any], detections: Sequence[Any]) -> Drive:
    """From the devkit's `EgoState` and `DetectionsTracks` of each step."""
    places: dict[str, int] = {}
    for step in detections:
        for thing in step.tracked_objects:
            places.setdefault(thing.track_token, len(places))
    others = np.full((len(egos), len(places), 6), np.nan)
    for index, step in enumerate(detections):
        for thing in step.tracked_objects:
            speed = thing.velocity.magnitude() if hasattr(thing, "velocity") else 0.0
            others[index, places[thing.track_token]] = _box(thing.box, np.nan_to_num(speed))
    times = np.array([ego.time_us - egos[0].time_us for ego in egos]) / 1e6
    return Drive(
        times, np.array([_box(ego.car_footprint, ego.dynamic_car_state.speed) for ego in egos]), others
    )


def _box(box: Any, speed: float) -> list[float]:
    return [box.center.x, box.center.y, box.center.heading, speed, box.length, box.width]


class Simulation:
    """`plan = false` spares an open loop the planner, which can't move the ego there."""

    def __init__(
        self,
        logs: str,
        maps: str,
        loop: str,
        overrides: Sequence[str] = (),
        planner: str | None = None,
        plan: bool = True,
    ) -> None:
        if not plan and loop != "open":
            raise ValueError('a closed loop needs its planner; set plan = false only with loop = "open"')
        self._config = compose(logs, maps, loop, overrides)
        try:
            from nuplan.planning.script.builders import metric_builder, simulation_builder
            from nuplan.planning.simulation.planner.simple_planner import SimplePlanner
            from nuplan.planning.utils.multithreading.worker_sequential import Sequential
        except ImportError as error:
            raise ValueError(MISSING.format(error)) from None
        self._simulations = simulation_builder.build_simulations
        self._engines = metric_builder.build_metrics_engines
        self._worker = Sequential()
        self._planner = load_planner(planner) if planner and plan else None
        if not plan:
            self._planner = lambda: SimplePlanner(1.0, 0.5, [0.0, 0.0])

    def __call__(self, scenario: Mapping[str, Any], seed: int) -> dict[str, float | str]:
        import pytorch_lightning

        pytorch_lightning.seed_everything(seed % 2**32)
        config = copy.deepcopy(self._config)  # the devkit's builders take keys out of it
        config.run_metric = False
        # The pool was filtered when it was made. A limit such as "half of them" would now drop the one scenario.
        config.scenario_filter = {
            key: value if key.startswith("_") else (False if isinstance(value, bool) else None)
            for key, value in config.scenario_filter.items()
        } | only(scenario)
        with tempfile.TemporaryDirectory() as scratch:
            config.output_dir = scratch
            planners = [self._planner()] if self._planner else None
            runners = self._simulations(config, self._worker, [], pre_built_planners=planners)
            if len(runners) != 1:
                raise ValueError(
                    f"{scenario['id']} of {scenario['log']} gives {len(runners)} simulations; "
                    "check that its log is there, and that one planner is configured"
                )
            runners[0].run()
            history, logged = runners[0].simulation.history, runners[0].scenario
            engine = self._engines(config, [logged])[logged.scenario_type]
            ttc = capped(engine.compute_metric_results(history, logged)[TTC_METRIC][0].time_series.values)
        if ttc.min() < FAILURE_TTC and (folder := os.environ.get("WEAKSPOT_RUN_DIR")):
            _draw(history, logged, ttc, Path(folder))
        return run_result(ttc.min())


def _draw(history: Any, logged: Any, ttc: np.ndarray, folder: Path) -> None:
    from nuplan.common.maps.maps_datatypes import SemanticMapLayer

    from .picture import save_picture

    egos = history.extract_ego_state
    layers = [SemanticMapLayer.LANE, SemanticMapLayer.LANE_CONNECTOR]
    nearby = logged.map_api.get_proximal_map_objects(egos[int(ttc.argmin())].center.point, 40, layers)
    lanes = [np.array(lane.polygon.exterior.coords)[:, :2] for layer in layers for lane in nearby[layer]]
    human = np.array([ego.center.array for ego in logged.get_expert_ego_trajectory()])
    drive = as_drive(egos, [sample.observation for sample in history.data])
    save_picture(drive, ttc, human, lanes, f"{logged.token} ({logged.scenario_type})", folder)
