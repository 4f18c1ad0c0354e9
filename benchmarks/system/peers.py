"""Runs per second of other tools on the same load, each counted once its workers are up."""

import multiprocessing
import os
import random
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.system.loads import work
from orchestrator.driver.workers.cluster import cores
from orchestrator.driver.workers.ray_cluster import embedded


def bare_pool(seconds: float, runs: int) -> float:
    with multiprocessing.Pool(cores()) as pool:
        began = time.time()
        pool.map(partial(work, seconds), [random.random() for _ in range(runs)])
        return runs / (time.time() - began)


def _study(path: str) -> Any:
    import optuna
    from optuna.storages.journal import JournalFileBackend, JournalStorage

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    storage, sampler = JournalStorage(JournalFileBackend(path)), optuna.samplers.RandomSampler()
    return optuna.create_study(study_name="s", storage=storage, sampler=sampler, load_if_exists=True)


def _optimize(path: str, seconds: float, runs: int) -> None:
    _study(path).optimize(
        lambda t: work(seconds, t.suggest_float("x", 0, 1) * t.suggest_float("y", 0, 1)), runs
    )


def optuna_journal(seconds: float, runs: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        _study(path := f"{folder}/journal.log")
        with multiprocessing.Pool(cores()) as pool:
            began = time.time()
            pool.starmap(_optimize, [(path, seconds, runs // cores())] * cores())
            return runs / (time.time() - began)


def ray_tune(seconds: float, runs: int) -> float:
    """With actors reused and loggers off, as Tune's docs advise for short trials."""
    os.environ["TUNE_DISABLE_AUTO_CALLBACK_LOGGERS"] = "1"
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[2])
    with embedded({"CPU": cores()}), tempfile.TemporaryDirectory() as folder:
        from ray import tune

        results = tune.Tuner(
            lambda config: {"score": work(seconds, config["x"] * config["y"]), "at": time.time()},
            param_space={"x": tune.uniform(0, 1), "y": tune.uniform(0, 1)},
            tune_config=tune.TuneConfig(num_samples=runs, reuse_actors=True),
            run_config=tune.RunConfig(storage_path=folder, verbose=0),
        ).fit()
        times = [result.metrics["at"] for result in results]
    return float((runs - 1) / (max(times) - min(times)))
