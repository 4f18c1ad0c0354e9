"""Trying one run of a proxy outside any campaign folder."""

import csv
import math
import time
from dataclasses import dataclass

from orchestrator.campaign.load import Loaded
from orchestrator.campaign.model import Scenario
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.sequences import generator
from orchestrator.driver.lanes.runners import hosted_spec
from orchestrator.driver.workers.cluster import LocalCluster, cores, needs_ray

MAX_INVALID = 20  # scenarios to try, while the proxy says that they can't be run


@dataclass(frozen=True)
class ProxyCheck:
    scenario: Scenario
    outcome: Outcome
    dropped: list[str]  # what the proxy returned that is not recorded
    signals: list[str]  # of its trace
    seconds: float
    loading_seconds: float
    runs: int  # that the budget holds
    workers: int  # on this machine


def try_proxy(loaded: Loaded, name: str) -> ProxyCheck:
    campaign, domain = loaded.campaign, loaded.domain
    system = campaign.systems[name]
    key = f"{campaign.key_of(name)}.{system.kind.key}"
    scenarios = domain.scenarios(domain.draw(MAX_INVALID, generator(campaign.seed, "check")))
    runner, began = LocalCluster().spawn(hosted_spec(loaded, name), system), time.monotonic()
    try:
        reply = runner.start()
        loading = time.monotonic() - began
        for scenario in scenarios if "failed" not in reply else ():
            reply = runner.run(
                [{"id": "check", "seed": 0, "scenario": scenario, "trace": "unkept", "explain": True}], 0
            )
            if "failed" in reply or not reply["outcomes"][0].get("invalid"):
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
    if "failed" in reply:
        raise loaded.source.error(key, f"it can't be loaded{bare}: {reply['failed']}")
    outcome = reply["outcomes"][0]
    if outcome.get("invalid"):
        problem = f"it answers `invalid` for all {len(scenarios)} scenarios tried, the last with: {outcome['error']}"
        raise loaded.source.error(key, problem)
    if "error" in outcome:
        raise loaded.source.error(
            key, f"a trial run on {scenario!r:.300} ended in an error{bare}: {outcome['error']}"
        )
    seconds = max(outcome["seconds"], 1e-6)
    limits = [
        system.runs,
        system.seconds and math.ceil(system.seconds / seconds),
        domain.size,
    ]
    workers = max(1, int(cores() // (system.cpus or 1))) if system.workers == "auto" else system.workers
    return ProxyCheck(
        scenario,
        Outcome(**{key: value for key, value in outcome.items() if key in Outcome.model_fields}),
        outcome["dropped"],
        next(csv.reader(outcome.get("trace_csv", "").splitlines()), []),
        seconds,
        loading,
        int(min(filter(None, limits))),
        workers,
    )
