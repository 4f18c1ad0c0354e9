"""How each kind of system is checked and called, and the code that `file.py:name` names."""

import ast
import contextlib
import inspect
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from actors.host.command_system import PLACEHOLDER, chosen_by_scenario, program_problem
from actors.host.outcomes import describe
from actors.host.python_system import PythonSystem, find
from actors.judging import as_robustness, tidy_kind
from actors.protocol import Code, RawOutcome
from orchestrator import plugins
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.model import COMMAND_VALUES
from orchestrator.errors import InputError, suggest
from orchestrator.formatting import counted
from orchestrator.kinds import KIND

RowReader = Callable[[int | None], RawOutcome]  # for a row of the pool


class System(ABC):
    """A kind of system, such as the adapter for a simulator, which a campaign names with `plugin`.

    Each worker builds it once, with the campaign's `options` as keyword arguments, in a process whose working
    folder is the campaign file's. After an exception it is closed and built anew.
    """

    @classmethod  # noqa: B027
    def check(cls, options: Mapping[str, Any], names: Sequence[str], home: Path) -> None:
        """Finds faults in a campaign before any run. It must start nothing, as it is called for a target too.

        It is called only where the system is to run on the same machine.

        Args:
            options: The campaign's, which fit the arguments of `__init__`.
            names: The names of a scenario's values.
            home: The campaign file's folder, where relative paths start.

        Raises:
            ValueError: With the fault and its cure, for the user.
        """

    @abstractmethod
    def __call__(self, scenario: dict[str, Any], seed: int) -> Any:
        """Makes one run, and returns what a `python` system would: a number, or a dict of metrics."""

    def close(self) -> None:  # noqa: B027
        """Lets go of whatever it holds."""


# Checking a system without running it.


def system_problems(loaded: ResolvedCampaign, name: str, *, here: bool) -> Iterator[tuple[str, str | None]]:
    """Each key that can be checked, with its problem or None.

    With `here` the system runs on this machine. Otherwise only the campaign's own files can be checked.
    """
    system, source = loaded.campaign.systems[name], loaded.source
    names = [*(loaded.campaign.parameters or loaded.domain.names), *(system.calibrate or ())]
    if system.command:
        yield "command", _command_problem(loaded, names, system.command, here and not system.runtime_env)
    if system.python and not source.task:
        yield "python", code_problem(source.home, system.python, here, parse=not system.interpreter)
    if system.plugin:
        yield _plugin_problem(loaded, names, system.plugin, system.options, here)
    if system.interpreter and here:
        problem = program_problem(system.interpreter, str(source.working_folder))
        if problem and source.task in plugins.names("preparers"):
            problem = f"there is no {system.interpreter}; `weakspot prepare {source.task}` makes it"
        yield "interpreter", problem


def _command_problem(
    loaded: ResolvedCampaign, names: list[str], command: list[str], here: bool
) -> str | None:
    known = [*names, *COMMAND_VALUES]
    for argument in command:
        for found in PLACEHOLDER.finditer(argument):
            if found[2] and found[2].isidentifier() and found[2] not in known:
                return (
                    f"{found[0]} is no value of a scenario. {suggest(found[2], known)} "
                    f"For the braces themselves, write {{{found[0]}}}"
                )
    program, *arguments = command
    if not here or chosen_by_scenario(program):
        return None
    home, script = loaded.source.working_folder, arguments[0] if arguments else ""
    if script.endswith((".py", ".sh")) and not set(script) & set("{ =") and not (home / script).exists():
        return f"there is no file {home / script}; paths are relative to the campaign file"
    return program_problem(program, str(home))


def _plugin_problem(
    loaded: ResolvedCampaign, names: list[str], name: str, options: Mapping[str, Any], here: bool
) -> tuple[str, str | None]:
    """With the key that is at fault. Only running a plug-in needs its package; a folder opens without."""
    try:
        plugin = plugins.load("systems", name)
    except InputError as error:
        return "plugin", str(error)
    problem = _options_problem(name, plugin, options)
    if not problem and here and hasattr(plugin, "check"):
        try:
            plugin.check(dict(options), names, loaded.source.working_folder)
        except ValueError as error:
            problem = str(error)
        except Exception as error:
            return "plugin", f"its check raised {describe(error)}"
    return "options", problem


def _options_problem(name: str, plugin: Any, options: Mapping[str, Any]) -> str | None:
    signature = inspect.signature(plugin)
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        for key in options.keys() - signature.parameters.keys():
            return f"{name} has no option {key!r}. {suggest(key, signature.parameters)}"
    try:
        signature.bind(**options)
    except TypeError as error:
        return f"they don't fit {name}: {error}"
    return None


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


# Calling a system that is code.


def hosted_code(loaded: ResolvedCampaign, name: str) -> Code:
    """What a worker's host runs."""
    system, task = loaded.campaign.systems[name], loaded.source.task
    code: Code = {"command": system.command, "conditional": [], "python": system.python, "task": None}
    if system.command:
        code["conditional"] = [key for key, spec in (loaded.campaign.space or {}).items() if spec.when]
    elif system.plugin:
        code["python"] = plugins.reference("systems", system.plugin)
    elif system.python and system.python.startswith(plugins.TASK_CODE):
        folder, package, code["python"] = plugins.task_code(system.python)
        code["task"] = {"folder": str(folder), "package": package}
    elif task:
        code["task"] = {"folder": str(plugins.task_file(task).parent), "package": plugins.task_package(task)}
    return code


def as_callable(loaded: ResolvedCampaign, name: str) -> Callable[[Any, Any], Any] | None:
    """A `python` or `plugin` system as a function of a scenario and a seed."""
    system = loaded.campaign.systems[name]
    key, vectorized = f"{loaded.campaign.key_of(name)}.{system.kind.key}", bool(system.vectorized)
    if system.plugin:
        reference = plugins.reference("systems", system.plugin)
        with contextlib.chdir(loaded.source.working_folder):  # its options may name files there
            return load_in_process(loaded, key, reference, system.options, vectorized)
    return load_in_process(loaded, key, system.python, system.options, vectorized) if system.python else None


def load_in_process(
    loaded: ResolvedCampaign, key: str, reference: str, options: dict[str, Any], vectorized: bool = False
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


# Reading a system whose results stand in the pool.


def row_reader(loaded: ResolvedCampaign, name: str) -> RowReader:
    campaign, rows = loaded.campaign, loaded.domain.rows
    assert rows
    requirements, columns = campaign.all_requirements, dict(campaign.result_columns(campaign.systems[name]))
    keys = requirements.keys_by_metric
    kinds = rows.results(columns.pop(KIND)) if KIND in columns and KIND not in keys else None
    values = {keys.get(metric, metric): rows.results(column) for metric, column in columns.items()}
    for key in values.keys() & requirements.formula_names.keys():
        values[key] = list(map(as_robustness, values[key]))
    gaps = {
        key: f"the pool has no number in the column {columns[metric]!r} for this scenario"
        if metric in columns
        else f"`columns` names no column for {metric}"
        for metric, key in keys.items()
    }

    def outcome(row: int | None) -> RawOutcome:
        given = {} if row is None else {key: column[row] for key, column in values.items()}
        metrics = {key: float(v) for key, v in given.items() if v is not None and not math.isnan(v)}
        unjudged = {key: why for key, why in gaps.items() if key not in metrics}
        if row is None or len(unjudged) == len(gaps):
            return {"error": next(iter(unjudged.values()))}
        found: RawOutcome = {"metrics": metrics, "seconds": 0.0}
        if kinds and (kind := tidy_kind(str(kinds[row] or ""))):
            found["kind"] = kind
        return {**found, "unjudged": unjudged} if unjudged else found

    return outcome


def column_summary(loaded: ResolvedCampaign, name: str) -> str:
    """What `check` says of it."""
    campaign, read = loaded.campaign, row_reader(loaded, name)
    columns = list(campaign.result_columns(campaign.systems[name]).values())
    assert loaded.domain.rows
    text = f"the column{'s' if len(columns) > 1 else ''} {', '.join(map(repr, columns))}"
    outcomes = [read(row) for row in range(len(loaded.domain.rows.ids))]
    noun = "cell" if campaign.compare else "row"
    if errors := sum("error" in outcome for outcome in outcomes):
        text += f"; {counted(errors, noun)} without a result would be errors"
    if partial := [outcome["unjudged"] for outcome in outcomes if "unjudged" in outcome]:
        text += (
            f"; {counted(len(partial), noun)} can't be judged in full, as {next(iter(partial[0].values()))}"
        )
    return text
