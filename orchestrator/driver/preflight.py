"""Faults in a campaign's systems that show before it runs."""

import math
import os
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from actors.host.messages import Job
from actors.protocol import RawOutcome
from actors.traces import signal_names
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.model import TARGET, System
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.systems import code_problem, system_problems
from orchestrator.driver.lanes.lane import batch_of_jobs, scenario_for_worker
from orchestrator.driver.lanes.runners import hosted_spec
from orchestrator.driver.workers.cluster import LocalCluster, cores, needs_ray
from orchestrator.scenarios.domain import Scenario
from orchestrator.scenarios.sampling import generator


def check_systems(loaded: ResolvedCampaign, *, here: bool, but: Collection[str] = ()) -> None:
    """With `here` the systems run on this machine; otherwise only the campaign's own files can be checked."""
    campaign, source = loaded.campaign, loaded.source
    for name, system in campaign.systems.items():
        if name in but:
            continue
        problems = dict(system_problems(loaded, name, here=here))
        problems["runtime_env"] = _environment_problem(system.runtime_env)
        problems["secrets"] = _secrets_problem(system)
        if name == TARGET and not source.task:
            problems["scorer"] = code_problem(source.home, campaign.target.scorer, here, parse=True)
        for key, problem in problems.items():
            if problem:
                raise source.error(f"{campaign.key_of(name)}.{key}", problem)


def _secrets_problem(system: System) -> str | None:
    if missing := [name for name in system.secrets if name not in os.environ]:
        return f"the environment variable {missing[0]} is not set here; export it, and give the command again"
    return None


def _environment_problem(runtime_env: dict[str, Any]) -> str | None:
    """Ray uploads a local folder only for a whole job."""
    for key in ("working_dir", "py_modules"):
        places = runtime_env.get(key) or []
        for place in places if isinstance(places, list) else [places]:
            if "://" not in str(place):
                return (
                    f"for one system, Ray takes {key} only as an archive's address, such as file:///shared/code.zip. "
                    "Put local code beside the campaign file, or give it to the whole job"
                )
    return None


# Trying one run of a proxy outside any campaign folder.


MAX_TRIED = 2**14  # scenarios in a vectorized call
MAX_INVALID = 20  # scenarios to try, while the proxy says that they can't be run


@dataclass(frozen=True)
class ProxyCheck:
    scenario: Scenario
    outcome: Outcome
    dropped: list[str]  # what the proxy returned that is not recorded
    signals: list[str]  # of its trace
    seconds: float  # for each run
    loading_seconds: float
    runs: int  # that the budget holds
    workers: int  # on this machine
    at_once: int  # the runs of the call that was tried
    errors: list[str]  # among them
    no_gpu: str | None  # why it can't see the GPU that it asks for


def try_proxy(loaded: ResolvedCampaign, name: str) -> ProxyCheck:
    campaign, domain = loaded.campaign, loaded.domain
    system = campaign.systems[name]
    key = f"{campaign.key_of(name)}.{system.kind.key}"
    count = min(system.vectorized or MAX_INVALID, system.runs or MAX_TRIED, MAX_TRIED)
    scenarios = domain.store(domain.draw(max(count, MAX_INVALID), generator(campaign.seed, "check")))
    jobs: list[Job] = [
        {"id": "check", "seed": seed, **scenario_for_worker(domain, system, stored)}
        for seed, stored in enumerate(scenarios)
    ]
    size = count if system.vectorized else 1
    runner, began = LocalCluster().spawn(hosted_spec(loaded, name), system), time.monotonic()
    tried: list[RawOutcome] = []  # by the latest call
    try:
        state = runner.start()
        loading, no_gpu = time.monotonic() - began, state["no_gpu"] if state["type"] == "ready" else None
        failure = state["cause"] if state["type"] == "failed" else None
        for start in range(0, len(jobs), size) if failure is None else ():
            call = jobs[start : start + size]
            for job in call[:MAX_INVALID]:
                job |= {"trace": "unkept", "explain": True}
            if system.vectorized:
                reply = runner.run_batch(batch_of_jobs(domain, call, 1), call, math.inf)
            else:
                reply = runner.run(call, 0)
            tried, failure = reply["outcomes"], reply.get("cause")
            if failure is not None or not all(outcome.get("invalid") for outcome in tried):
                break
    except BaseException:
        runner.abort()
        raise
    runner.close()
    bare = (
        f" (tried without its runtime_env.{keys[0]}, which `run` sets up)"
        if (keys := needs_ray(system))
        else ""
    )
    if failure is not None:
        verb = "loaded" if state["type"] == "failed" else "run"
        raise loaded.source.error(key, f"it can't be {verb}{bare}: {failure}")
    # The first result, or else the first error that is the system's own.
    place = min(range(len(tried)), key=lambda place: ("error" in tried[place], "invalid" in tried[place]))
    scenario, outcome = call[place]["scenario"], tried[place]
    errors = [other["error"] for other in tried if "error" in other and not other.get("invalid")]
    if outcome.get("invalid"):
        problem = f"it answers `invalid` for all {len(scenarios)} scenarios tried, the last with: {outcome['error']}"
        raise loaded.source.error(key, problem)
    if "error" in outcome:
        raise loaded.source.error(
            key, f"a trial run on {scenario!r:.300} ended in an error{bare}: {outcome['error']}"
        )
    seconds = max(sum(other["seconds"] for other in tried) / len(tried), 1e-9)
    limits = [
        system.runs,
        system.seconds and math.ceil(system.seconds / seconds),
        domain.size,
    ]
    workers = max(1, int(cores() // (system.cpus or 1))) if system.workers == "auto" else system.workers
    return ProxyCheck(
        scenario,
        Outcome.of(outcome),
        outcome.get("explanation", []),
        signal_names(outcome.get("trace_file", b"")),
        seconds,
        loading,
        int(min(filter(None, limits))),
        workers,
        len(tried),
        errors,
        no_gpu,
    )
