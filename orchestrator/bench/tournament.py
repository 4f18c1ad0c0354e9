"""Plays the trials and the fresh scenarios that a folder still lacks, in worker processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from orchestrator.bench.problem import Fresh, Problem, Recipe
from orchestrator.bench.trial import Contender, Trial, play, trial_path
from orchestrator.campaign.model import TARGET, Search
from orchestrator.driver.simulate import simulate
from orchestrator.errors import InputError, WeakspotError

BLOCK_SIZE = 100
_SEED_OFFSET = 1_000_000  # beyond any trial's seed, so that no trial has had these scenarios


@dataclass(frozen=True)
class Block:
    number: int
    size: int

    @staticmethod
    def covering(count: int) -> list["Block"]:
        starts = range(0, count, BLOCK_SIZE)
        return [Block(number, min(BLOCK_SIZE, count - start)) for number, start in enumerate(starts)]

    def path(self, folder: Path, problem: Problem) -> Path:
        return folder / "fresh" / problem.folder_name / f"{self.number}-{self.size}.npz"

    def run(self, problem: Problem) -> Fresh:
        """As a campaign with no proxy, whose runs are all initial ones."""
        campaign = problem.loaded.campaign
        changes: dict[str, Any] = {
            "seed": (campaign.seed + _SEED_OFFSET + self.number) % 2**63,
            "proxy": None,
            "proxies": {},
            "target": campaign.target.model_copy(
                update={"runs": self.size, "replicates": 1, "seconds": None}
            ),
            "search": Search(strategy="random", initial=self.size, batch=self.size),
        }
        loaded = replace(problem.loaded, campaign=campaign.model_copy(update=changes))
        systems = {name: system for name, system in problem.systems.items() if name == TARGET}
        snapshot = simulate(loaded, systems=systems)
        runs = snapshot.state.counted
        return Fresh(
            snapshot.points(runs), campaign.all_requirements.values_of([run.outcome for run in runs])
        )


@dataclass(frozen=True)
class Entry:
    """One strategy on one problem."""

    problem: int  # its place among the recipes
    contender: Contender
    seeds: int


class Tournament:
    def __init__(self, recipes: Sequence[Recipe], folder: Path) -> None:
        self._recipes, self._folder = list(recipes), folder
        self.problems = [recipe() for recipe in recipes]
        names = [problem.name.casefold() for problem in self.problems]
        for problem in self.problems:
            if names.count(problem.name.casefold()) > 1:
                raise InputError(f"Two campaigns are named {problem.name!r}. Give each its own `name`.")

    def _path(self, entry: Entry, seed: int) -> Path:
        return trial_path(self._folder, self.problems[entry.problem], entry.contender, seed)

    def missing(self, entries: Sequence[Entry]) -> list[tuple[Entry, int]]:
        """Seed by seed, so that work that is cut short is still a fair comparison."""
        wanted = [(entry, seed) for entry in entries for seed in range(entry.seeds)]
        return sorted((job for job in wanted if not self._path(*job).exists()), key=lambda job: job[1])

    def trials(self, entry: Entry) -> dict[int, Trial]:
        """Those played so far, by seed."""
        paths = {seed: self._path(entry, seed) for seed in range(entry.seeds)}
        return {seed: Trial.load(path) for seed, path in paths.items() if path.exists()}

    def play(self, jobs: Sequence[tuple[Entry, int]], workers: int) -> Generator[Path, None, None]:
        """Yields each trial's file once it is saved."""
        return self._in_workers([partial(_play_and_save, *job, self._path(*job)) for job in jobs], workers)

    def _blocks(self, place: int, count: int) -> dict[Block, Path]:
        """A problem that has fresh scenarios of its own needs none."""
        problem = self.problems[place]
        blocks = [] if problem.fresh else Block.covering(count)
        return {block: block.path(self._folder, problem) for block in blocks}

    def missing_blocks(self, place: int, count: int) -> list[Block]:
        """Those still to run, for `count` fresh scenarios of the problem at this place."""
        return [block for block, path in self._blocks(place, count).items() if not path.exists()]

    def run_blocks(self, place: int, blocks: Sequence[Block], workers: int) -> Generator[Path, None, None]:
        """Yields each block's file once it is saved."""
        problem = self.problems[place]
        jobs = [partial(_run_and_save, place, block, block.path(self._folder, problem)) for block in blocks]
        return self._in_workers(jobs, workers)

    def fresh(self, place: int, count: int) -> Fresh | None:
        parts = [Fresh.load(path) for path in self._blocks(place, count).values()]
        return Fresh.join(parts) if parts else None

    def _in_workers(self, jobs: Sequence[Callable[[], Path]], workers: int) -> Generator[Path, None, None]:
        """No worker outlives the iterator."""
        if not jobs:
            return
        context = multiprocessing.get_context("spawn")
        lifeline, held_end = context.Pipe(duplex=False)
        pool = ProcessPoolExecutor(min(workers, len(jobs)), context, _start_worker, (self._recipes, lifeline))
        try:
            futures = [pool.submit(job) for job in jobs]
            for future in as_completed(futures):
                yield future.result()
            pool.shutdown()
        except BrokenProcessPool:
            raise WeakspotError(
                "A worker died: a system crashed, or memory ran out. The finished trials are kept. "
                "Try the campaign with `weakspot check`, or fewer --jobs."
            ) from None
        finally:
            held_end.close()
            pool.shutdown(cancel_futures=True)
            lifeline.close()


_recipes: list[Recipe] = []
_problems: dict[int, Problem] = {}


def _start_worker(recipes: list[Recipe], lifeline: Connection) -> None:
    _recipes[:] = recipes
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # what a system prints is no part of the table
    # One thread each: the workers already fill the cores. The variables reach libraries loaded later.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threadpool_limits(1)
    threading.Thread(target=_exit_when_cut, args=(lifeline,), daemon=True).start()


def _exit_when_cut(lifeline: Connection) -> None:
    lifeline.poll(None)
    os._exit(1)


def _problem(place: int) -> Problem:
    if place not in _problems:
        _problems[place] = _recipes[place]()
    return _problems[place]


def _run_and_save(place: int, block: Block, path: Path) -> Path:
    problem = _problem(place)
    try:
        fresh = block.run(problem)
    except WeakspotError as error:
        raise type(error)(f"{problem.name}, fresh scenarios: {error}") from None
    fresh.save(path)
    return path


def _play_and_save(entry: Entry, seed: int, path: Path) -> Path:
    problem = _problem(entry.problem)
    try:
        trial = play(problem, entry.contender, seed)
    except WeakspotError as error:
        raise type(error)(f"{problem.name}, {entry.contender.label}, seed {seed}: {error}") from None
    trial.save(path)
    return path
