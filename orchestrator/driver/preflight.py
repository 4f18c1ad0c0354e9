"""Faults in a campaign's systems that show without running or even loading them."""

import os
from collections.abc import Collection
from typing import Any

from orchestrator.campaign.load import Loaded
from orchestrator.campaign.model import TARGET, System
from orchestrator.campaign.systems.user_code import code_problem


def check_systems(loaded: Loaded, *, here: bool, but: Collection[str] = ()) -> None:
    """With `here` the systems run on this machine; otherwise only the campaign's own files can be checked."""
    campaign, source = loaded.campaign, loaded.source
    for name, system in campaign.systems.items():
        if name in but:
            continue
        problems = dict(system.kind.problems(loaded, here=here))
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
