"""Faults in a campaign's systems that show without running or even loading them."""

import ast
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from actors.system_host import PLACEHOLDER, chosen_by_scenario, program_problem
from orchestrator import plugins
from orchestrator.campaign.load import Loaded
from orchestrator.campaign.model import System
from orchestrator.errors import InputError, suggest

COMMAND_VALUES = ("id", "seed", "run_dir")


def check_systems(loaded: Loaded, *, here: bool, but: Collection[str] = ()) -> None:
    """With `here` the systems run on this machine; otherwise only the campaign's own files can be checked."""
    campaign, source = loaded.campaign, loaded.source
    for name, system in campaign.systems.items():
        if name in but:
            continue
        problems = {"command": _command_problem(loaded, system, here) if system.command else None}
        problems["runtime_env"] = _environment_problem(system.runtime_env)
        if not source.task:
            problems["python"] = _code_problem(source.home, system.python, here, parse=not system.interpreter)
            problems["scorer"] = _code_problem(source.home, getattr(system, "scorer", None), here, parse=True)
        if system.interpreter and here:
            problems["interpreter"] = program_problem(system.interpreter, str(source.working_folder))
            if problems["interpreter"] and source.task in plugins.names("preparers"):
                problems["interpreter"] = (
                    f"there is no {system.interpreter}; `weakspot prepare {source.task}` makes it"
                )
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


def _code_problem(home: Path, reference: str | None, here: bool, *, parse: bool) -> str | None:
    if reference and reference.startswith(plugins.TASK_CODE):
        try:
            home, _, reference = plugins.task_code(reference)
        except InputError as error:
            return str(error)
    file, _, name = (reference or "").rpartition(":")
    if file == "__main__":
        return "this system was given as a Python object; run the campaign from Python, and pass it again"
    if not file.endswith(".py") or not (here or not os.path.isabs(os.path.expanduser(file))):
        return None
    path = home / os.path.expanduser(file)
    if not path.is_file():
        nearby = [os.path.relpath(other, home) for other in path.parent.glob("*.py")]
        return f"there is no file {path}; paths are relative to the campaign file. {suggest(file, nearby)}"
    if not parse:  # another Python may have another grammar
        return None
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError, OSError, RecursionError) as error:
        return f"{path} can't be read as Python: {error}"
    bound = _bound_names(tree)
    if name.partition(".")[0] in bound or bound & {"*", "__getattr__", "globals"}:
        return None
    defined = [node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    return f"{file} defines no {name!r}. {suggest(name, defined)}"


def _bound_names(tree: ast.AST) -> set[str]:
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.Name) and (isinstance(node.ctx, ast.Store) or node.id == "globals"):
            names.add(node.id)
    return names


def _command_problem(loaded: Loaded, system: System, here: bool) -> str | None:
    assert system.command
    known = [*loaded.domain.names, *COMMAND_VALUES]
    for argument in system.command:
        for found in PLACEHOLDER.finditer(argument):
            if found[2] and found[2].isidentifier() and found[2] not in known:
                return (
                    f"{found[0]} is no value of a scenario. {suggest(found[2], known)} "
                    f"For the braces themselves, write {{{found[0]}}}"
                )
    program, *arguments = system.command
    if not here or system.runtime_env or chosen_by_scenario(program):
        return None
    home, script = loaded.source.working_folder, arguments[0] if arguments else ""
    if script.endswith((".py", ".sh")) and not set(script) & set("{ =") and not (home / script).exists():
        return f"there is no file {home / script}; paths are relative to the campaign file"
    return program_problem(program, str(home))
