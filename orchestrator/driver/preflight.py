"""Faults in a campaign's systems that show before it runs."""

import math
import os
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from actors.host.messages import Job
from actors.protocol import RawOutcome
from actors.traces import signal_names
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.model import TARGET, tests_to_show
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.systems import code_problem, column_summary, system_problems
from orchestrator.compare.standing import what_the_budget_detects
from orchestrator.driver.lanes.lane import batch_of_jobs, scenario_for_worker
from orchestrator.driver.scheduler import idle_workers_notice
from orchestrator.driver.workers.cluster import LocalCluster, cores, hosted_spec, needs_ray
from orchestrator.errors import InputError
from orchestrator.formatting import counted, duration, fine_percent
from orchestrator.rate.interval import runs_to_bet_under
from orchestrator.scenarios.physics import Physics
from orchestrator.scenarios.sampling import generator
from orchestrator.scenarios.signals import with_points
from orchestrator.store.text import describe_values, spell_values


def check_systems(loaded: ResolvedCampaign, *, here: bool, but: Collection[str] = ()) -> None:
    """With `here` the systems run on this machine; otherwise only the campaign's own files can be checked."""
    campaign, source = loaded.campaign, loaded.source
    for name, system in campaign.systems.items():
        if name in but:
            continue
        problems = dict(system_problems(loaded, name, here=here))
        problems["runtime_env"] = _environment_problem(system.runtime_env)
        if unset := [secret for secret in system.secrets if secret not in os.environ]:
            problems["secrets"] = (
                f"the environment variable {unset[0]} is not set here; export it, and give the command again"
            )
        if name == TARGET and not source.task:
            problems["scorer"] = code_problem(source.home, campaign.target.scorer, here, parse=True)
        for key, problem in problems.items():
            if problem:
                raise source.error(f"{campaign.key_of(name)}.{key}", problem)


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


def check_campaign(loaded: ResolvedCampaign) -> Iterator[tuple[str, bool]]:
    """What `weakspot check` says: lines of text, each with whether it needs the user's attention."""
    campaign, domain = loaded.campaign, loaded.domain
    check_systems(loaded, here=True)
    loaded.strategy()
    copies, noun = (len(campaign.candidates), "scene") if campaign.compare else (1, "scenario")
    size = f", {counted(len(domain.members) // copies, noun)}" if domain.members else ""
    features = counted(len(domain.features) - bool(campaign.compare), "feature")
    yield f"{campaign.name}: a {campaign.domain_key} of {features}{size}", False
    if campaign.failure:
        yield f"A run fails where {campaign.failure}.", False
    for title, requirement in campaign.requirements.items():
        yield f"A run breaks {title} where {requirement}.", False
    yield from loaded.notices.items()
    for gap in loaded.never_drawn():
        yield f"{campaign.domain_key}: {gap}", True
    for name, system in campaign.systems.items():
        if system.kind.precomputed:
            yield f"{name}: {column_summary(loaded, name)}", False
        if system.kind.hosted and name != TARGET:
            yield from ((f"{name}: {line}", is_remark) for line, is_remark in _try_proxy(loaded, name))
    yield f"target: {counted(campaign.target.runs, 'run')}, {_use_of_the_budget(loaded)}; not tried", False
    if campaign.compare:
        read_once = campaign.target.kind.precomputed and domain.weights is None
        scenes = domain.size / len(campaign.candidates) if read_once else math.inf
        yield f"compare: {what_the_budget_detects(campaign, scenes)}", False
    elif (search := campaign.search).stops_at_level and search.level:
        needed = runs_to_bet_under(search.level, 0, 1, search.luck) or math.inf
        line = f"to show the rate under {fine_percent(search.level)} takes about {needed + 1:,} runs if none fails"
        yield f"search.level: {line}", needed >= campaign.scenario_budget
    if notice := idle_workers_notice(campaign):
        yield notice, True


def _use_of_the_budget(loaded: ResolvedCampaign) -> str:
    campaign, search = loaded.campaign, loaded.campaign.search
    if campaign.compare or search.goal == "rate":
        return "all drawn at random"
    if search.goal == "envelope" and search.level:
        tests = tests_to_show(search.level, 1 - search.confidence)
        return f"to map the failures with {search.strategy}, and then at least {tests:,} to test an envelope"
    start = f"the first {campaign.initial} at random, then" if campaign.initial else "all"
    return f"{start} chosen by {search.strategy}"


MAX_TRIED = 2**14  # scenarios in a vectorized call
MAX_INVALID = 20  # scenarios to try, while the proxy says that they can't be run


TRIED_FOR_A_VALUE = 4  # scenarios, while an uncertain value shows no effect


def _with_setting(job: Job, setting: Mapping[str, float]) -> Job:
    return {**job, "scenario": {**job["scenario"], **setting}}


def _try_values(
    physics: Physics, jobs: list[Job], run_each: Callable[[list[Job]], Iterator[RawOutcome]]
) -> Iterator[tuple[str, bool]]:
    """Runs the proxy at each uncertain value's two bounds, with one seed."""
    ends = physics.as_table(np.repeat([[0.0], [1.0]], len(physics), axis=1))
    for name, (low, high) in ends.items() if jobs else ():
        for job in jobs if low < high else ():
            pair = [
                _with_setting({**job, "summarise": True, "trace": ""}, {name: end}) for end in (low, high)
            ]
            first, second = outcomes = list(run_each(pair))
            erred = [
                (end, each["error"])
                for end, each in zip((low, high), outcomes, strict=True)
                if "error" in each
            ]
            if erred and job is jobs[0]:  # which is known to work with the nominal setting
                end, error = erred[0]
                yield (
                    f"with {name} = {end:g} it ends in an error, so such settings will be ruled out: {error}",
                    True,
                )
                break
            if first.get("metrics") != second.get("metrics"):
                yield f"{name} changes its results, and will be fitted from {low:g} to {high:g}", False
                break
        else:
            if low < high:
                yield (
                    f"it seems to ignore {name}: {low:g} and {high:g} gave the same results in "
                    f"{counted(len(jobs), 'scenario')}. It gets {name} among the scenario's values; read it there",
                    True,
                )


def _try_proxy(loaded: ResolvedCampaign, name: str) -> Iterator[tuple[str, bool]]:
    """Makes one call, outside any campaign folder."""
    campaign, domain = loaded.campaign, loaded.domain
    system, requirements = campaign.systems[name], campaign.all_requirements
    bare = "".join(
        f" (tried without its runtime_env.{k}, which `run` sets up)" for k in needs_ray(system)[:1]
    )

    def refusal(problem: str) -> InputError:
        return loaded.source.error(f"{campaign.key_of(name)}.{system.kind.key}", problem)

    count = min(system.vectorized or MAX_INVALID, system.runs or MAX_TRIED, MAX_TRIED)
    scenarios = domain.store(domain.draw(max(count, MAX_INVALID), generator(campaign.seed, "check")))
    physics = Physics(system.calibrate or {})
    jobs: list[Job] = [
        _with_setting(
            {"id": "check", "seed": seed, **scenario_for_worker(domain, system, stored)}, physics.nominal
        )
        for seed, stored in enumerate(scenarios)
    ]
    size = count if system.vectorized else 1
    runner, began = LocalCluster().spawn(hosted_spec(loaded, name), system), time.monotonic()

    def run_each(jobs: list[Job]) -> Iterator[RawOutcome]:
        for job in jobs:
            batch = batch_of_jobs(domain, [job], 1, system) if system.vectorized else None
            reply = runner.run_batch(batch, [job], math.inf) if batch else runner.run([job], 0)
            yield (
                reply["outcomes"][0]
                if reply["outcomes"]
                else {"error": reply.get("cause", "it gave no answer")}
            )

    try:
        if (state := runner.start())["type"] == "failed":
            raise refusal(f"it can't be loaded{bare}: {state['cause']}")
        loading = time.monotonic() - began
        for start in range(0, len(jobs), size):
            call = jobs[start : start + size]
            for job in call[:MAX_INVALID]:
                job |= {"trace": "unkept", "explain": True}
            if system.vectorized:
                reply = runner.run_batch(batch_of_jobs(domain, call, 1, system), call, math.inf)
            else:
                reply = runner.run(call, 0)
            if "cause" in reply:
                raise refusal(f"it can't be run{bare}: {reply['cause']}")
            if not all(outcome.get("invalid") for outcome in reply["outcomes"]):
                break
        worked = [
            job for job, outcome in zip(call, reply["outcomes"], strict=False) if "error" not in outcome
        ]
        others = [*worked[:1], *jobs[start + 1 :]] if worked else []
        remarks = list(_try_values(physics, others[:TRIED_FOR_A_VALUE], run_each))
    except KeyboardInterrupt:
        runner.abort()
        raise
    finally:
        runner.close()

    # The first result, or else the first error that is the system's own.
    tried = reply["outcomes"]
    place = min(range(len(tried)), key=lambda place: ("error" in tried[place], "invalid" in tried[place]))
    scenario, raw = call[place]["scenario"], tried[place]
    if raw.get("invalid"):
        raise refusal(
            f"it answers `invalid` for all {len(jobs)} scenarios tried, the last with: {raw['error']}"
        )
    if "error" in raw:
        raise refusal(f"a trial run on {scenario!r:.300} ended in an error{bare}: {raw['error']}")

    outcome, seconds = Outcome.of(raw), max(sum(each["seconds"] for each in tried) / len(tried), 1e-9)
    took = duration(seconds * len(tried))
    took += f" for a call with {counted(len(tried), 'scenario')}" if system.vectorized else ""
    shown = spell_values(loaded.domain, with_points(loaded.domain.signals, scenario))
    yield f"{describe_values(requirements, outcome, digits=4)} in {took} ({shown})", False
    if signals := signal_names(raw.get("trace_file", b"")):
        yield f"its trace has {', '.join(signals)}", False
    for title, why in requirements.unjudged(outcome).items():
        yield f"{title} can't be judged: {why}", True
    if errors := [each["error"] for each in tried if "error" in each and not each.get("invalid")]:
        yield f"{counted(len(errors), 'run')} ended in an error, such as: {errors[0]}", True
    if state["type"] == "ready" and state["no_gpu"]:
        yield f"it asks for a GPU, but {state['no_gpu']}", True
    for part in raw.get("explanation", []):
        yield f"dropped: {part}", True
    yield from remarks
    if physics and campaign.target.kind.precomputed:
        given = {
            requirements.keys_by_metric.get(metric, metric)
            for metric in campaign.result_columns(campaign.target)
        }
        if not given & outcome.metrics.keys():
            problem = (
                "it returns no metric that the target's `columns` name, so nothing can be fitted; return one"
            )
            raise loaded.source.error(f"{campaign.key_of(name)}.calibrate", problem)
    most = domain.size if not physics else math.inf if system.runs or system.seconds else 2 * domain.size
    limits = [system.runs, system.seconds and math.ceil(system.seconds / seconds), most]
    runs = int(min(filter(None, limits)))
    workers = max(1, int(cores() // (system.cpus or 1))) if system.workers == "auto" else system.workers
    total, on = duration(loading + runs * seconds / workers), counted(workers, "worker")
    yield f"{counted(runs, 'run')} would take about {total} on {on}, going by that one", False
