"""Checking and loading what `file.py:name` names: a `python` system or a scorer."""

import ast
import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from actors.host.outcomes import describe
from actors.host.python_system import PythonSystem, find
from orchestrator import plugins
from orchestrator.errors import InputError, suggest

if TYPE_CHECKING:
    from orchestrator.campaign.load import ResolvedCampaign


def code_problem(home: Path, reference: str | None, here: bool, *, parse: bool) -> str | None:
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


def load_in_process(
    loaded: "ResolvedCampaign", key: str, reference: str, options: dict[str, Any], vectorized: bool = False
) -> Callable[[Any, Any], Any]:
    """What `file.py:name` names, as a function of a scenario and one more argument."""
    home = plugins.task_file(loaded.source.task).parent if loaded.source.task else loaded.source.home
    private = bool(loaded.source.task)
    working_folder: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if reference.startswith(plugins.TASK_CODE):
        working_folder = contextlib.chdir(home)  # its options name files beside the campaign's
        (home, _, reference), private = plugins.task_code(reference), True
    source, _, name = reference.rpartition(":")
    place = str(home / os.path.expanduser(source)) if source.endswith(".py") else source
    try:
        with working_folder:
            return PythonSystem(find(f"{place}:{name}", private), options, vectorized).call
    except Exception as error:
        raise loaded.source.error(key, describe(error)) from None
