"""Tasks, strategies, surrogates and kinds of system, found by entry points so that other packages can add theirs."""

import sys
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, Literal

from orchestrator.errors import InputError, suggest

Kind = Literal["tasks", "preparers", "strategies", "surrogates", "systems"]
SINGULAR = {
    "tasks": "task",
    "preparers": "task",
    "strategies": "strategy",
    "surrogates": "surrogate",
    "systems": "system plug-in",
}
TASK_CODE = "task:"  # `task:driving/systems.py:Rollout` names a file of an installed task


@cache
def _registered(kind: Kind) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=f"weakspot.{kind}")}


def names(kind: Kind) -> list[str]:
    return sorted(_registered(kind))


def _entry(kind: Kind, name: str) -> EntryPoint:
    if name not in _registered(kind):
        raise InputError(f"There is no {SINGULAR[kind]} {name!r}. {suggest(name, names(kind))}")
    return _registered(kind)[name]


def load(kind: Kind, name: str) -> Any:
    """The class registered under this name."""
    entry = _entry(kind, name)
    try:
        return entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The {SINGULAR[kind]} {name!r} can't be loaded: {error}. Install its package again, or choose another."
        ) from None


def reference(kind: Kind, name: str) -> str:
    """`module:name`, for another process to import."""
    entry = _entry(kind, name)
    return f"{entry.module}:{entry.attr}"


def task_package(name: str) -> str:
    """The task's folder, relative to the import path: `tasks/quadruped`."""
    return _entry("tasks", name).module.replace(".", "/")


def task_file(name: str) -> Path:
    """The campaign file of a task, whose entry point is `package:file_stem`."""
    return _installed(name, Path(task_package(name), f"{_entry('tasks', name).attr}.toml"))


def task_code(reference: str) -> tuple[Path, str, str]:
    """For `task:NAME/file.py:name`: the task's folder, the same relative to the import path, and `file.py:name`."""
    name, _, rest = reference.removeprefix(TASK_CODE).partition("/")
    if name in names("tasks"):
        package = task_package(name)
    elif name in names("preparers"):
        package = _entry("preparers", name).module.rpartition(".")[0].replace(".", "/")
    else:
        raise InputError(f"There is no task {name!r}. {suggest(name, names('tasks') + names('preparers'))}")
    return _installed(name, Path(package, "__init__.py")).parent, package, rest


def load_by_location(kind: Kind, name: str) -> Any:
    """What `package.module:name` names, with the package imported under a name that is no user's."""
    entry = _entry(kind, name)
    package, _, module = entry.module.rpartition(".")
    private = f"_weakspot_{kind}_{package.replace('.', '_')}"
    if private not in sys.modules:
        spec = spec_from_file_location(private, _installed(name, Path(*package.split("."), "__init__.py")))
        assert spec and spec.loader
        sys.modules[private] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[private])
    return getattr(import_module(f"{private}.{module}"), entry.attr)


def _installed(name: str, relative: Path) -> Path:
    """A file of a task. Its package is not imported: a user's own `tasks.py` may stand before it on the path."""
    roots = [Path(__file__).parents[1], *map(Path, sys.path)]
    top = relative.parts[0]
    if not PathFinder.find_spec(top) and (spec := find_spec(top)) and spec.submodule_search_locations:
        roots += [Path(folder).parent for folder in spec.submodule_search_locations]  # an editable install
    for root in roots:
        if (root / relative).is_file():
            return (root / relative).resolve()
    raise InputError(
        f"The task {name!r} is registered, but {relative} is missing. Install its package again."
    )
