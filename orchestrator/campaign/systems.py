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
from actors.protocol import Code, RawOutcome, Task
from orchestrator import plugins
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.errors import InputError, suggest
from orchestrator.formatting import counted
from orchestrator.kinds import KIND
from orchestrator.scenarios.rows import Rows

RowReader = Callable[[int | None], RawOutcome]  # for a row of the pool

COMMAND_VALUES = ("id", "seed", "run_dir", "worker")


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


def adapter(loaded: ResolvedCampaign, name: str) -> "Adapter":
    """For the campaign's system of this name."""
    return _ADAPTERS[loaded.campaign.systems[name].kind.key](loaded, name)


class Adapter:
    """A `manual` system needs no more than this."""

    def __init__(self, loaded: ResolvedCampaign, name: str) -> None:
        self._loaded, self._key = loaded, loaded.campaign.key_of(name)
        self.system = loaded.campaign.systems[name]

    def problems(self, *, here: bool) -> Iterator[tuple[str, str | None]]:
        """Each key that can be checked without running the system, with its problem or None.

        With `here` the system runs on this machine. Otherwise only the campaign's own files can be checked.
        """
        return iter(())

    def summary(self) -> str | None:
        """What `check` can say of it without running it."""
        return None

    def code(self) -> Code:
        """For a hosted kind: what its host runs."""
        raise NotImplementedError

    def row_reader(self) -> RowReader:
        """For a precomputed kind."""
        raise NotImplementedError

    def as_callable(self) -> Callable[[Any, Any], Any] | None:
        """For a playable system that is code: a function of a scenario and a seed."""
        return None


class CommandAdapter(Adapter):
    """`command = [...]`: a program, which is started for each run."""

    def code(self) -> Code:
        conditional = [name for name, spec in (self._loaded.campaign.space or {}).items() if spec.when]
        return {"command": self.system.command, "conditional": conditional, "python": None, "task": None}

    def problems(self, *, here: bool) -> Iterator[tuple[str, str | None]]:
        yield "command", self._command_problem(here)

    def _command_problem(self, here: bool) -> str | None:
        system = self.system
        assert system.command
        known = [*self._loaded.domain.names, *COMMAND_VALUES]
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
        home, script = self._loaded.source.working_folder, arguments[0] if arguments else ""
        if script.endswith((".py", ".sh")) and not set(script) & set("{ =") and not (home / script).exists():
            return f"there is no file {home / script}; paths are relative to the campaign file"
        return program_problem(program, str(home))


class ColumnAdapter(Adapter):
    """`column` or `columns`: the results stand in the pool."""

    @property
    def _rows(self) -> Rows:
        assert self._loaded.domain.rows
        return self._loaded.domain.rows

    def row_reader(self) -> RowReader:
        requirements, columns = (
            self._loaded.campaign.all_requirements,
            dict(self._loaded.campaign.result_columns(self.system)),
        )
        keys = requirements.keys_by_metric
        kinds = self._rows.results(columns.pop(KIND)) if KIND in columns and KIND not in keys else None
        values = {keys.get(name, name): self._rows.results(column) for name, column in columns.items()}
        for key in values.keys() & requirements.formula_names.keys():
            values[key] = list(map(as_robustness, values[key]))
        gaps = {
            key: f"the pool has no number in the column {columns[name]!r} for this scenario"
            if name in columns
            else f"`columns` names no column for {name}"
            for name, key in keys.items()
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

    def summary(self) -> str:
        read, columns = self.row_reader(), list(self._loaded.campaign.result_columns(self.system).values())
        text = f"the column{'s' if len(columns) > 1 else ''} {', '.join(map(repr, columns))}"
        outcomes = [read(row) for row in range(len(self._rows.ids))]
        if errors := sum("error" in outcome for outcome in outcomes):
            text += f"; {counted(errors, 'row')} without a result would be errors"
        if partial := [outcome["unjudged"] for outcome in outcomes if "unjudged" in outcome]:
            text += f"; {counted(len(partial), 'row')} can't be judged in full, as {next(iter(partial[0].values()))}"
        return text


class PythonAdapter(Adapter):
    """`python = "file.py:name"`: a function or a class, which is built once for each worker."""

    def code(self) -> Code:
        reference = self.system.python
        task: Task | None = None
        assert reference
        if reference.startswith(plugins.TASK_CODE):
            folder, package, reference = plugins.task_code(reference)
            task = {"folder": str(folder), "package": package}
        elif name := self._loaded.source.task:
            task = {"folder": str(plugins.task_file(name).parent), "package": plugins.task_package(name)}
        return {"command": None, "conditional": [], "python": reference, "task": task}

    def problems(self, *, here: bool) -> Iterator[tuple[str, str | None]]:
        source, interpreter = self._loaded.source, self.system.interpreter
        if not source.task:
            yield "python", code_problem(source.home, self.system.python, here, parse=not interpreter)
        if interpreter and here:
            problem = program_problem(interpreter, str(source.working_folder))
            if problem and source.task in plugins.names("preparers"):
                problem = f"there is no {interpreter}; `weakspot prepare {source.task}` makes it"
            yield "interpreter", problem

    def as_callable(self) -> Callable[[Any, Any], Any]:
        assert self.system.python
        return load_in_process(
            self._loaded,
            f"{self._key}.python",
            self.system.python,
            self.system.options,
            bool(self.system.vectorized),
        )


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


class PluginAdapter(Adapter):
    """`plugin = "name"`: a `System` from another package. Only running it needs the package; a folder opens without."""

    @property
    def _reference(self) -> str:
        assert self.system.plugin
        return plugins.reference("systems", self.system.plugin)

    def code(self) -> Code:
        return {"command": None, "conditional": [], "python": self._reference, "task": None}

    def problems(self, *, here: bool) -> Iterator[tuple[str, str | None]]:
        name, options, home = self.system.plugin, self.system.options, self._loaded.source.working_folder
        assert name
        try:
            plugin = plugins.load("systems", name)
        except InputError as error:
            yield "plugin", str(error)
            return
        if problem := _options_problem(name, plugin, options):
            yield "options", problem
        elif here and hasattr(plugin, "check"):
            try:
                plugin.check(dict(options), list(self._loaded.domain.names), home)
            except ValueError as error:
                yield "options", str(error)
            except Exception as error:
                yield "plugin", f"its check raised {describe(error)}"
        if self.system.interpreter and here:
            yield "interpreter", program_problem(self.system.interpreter, str(home))

    def as_callable(self) -> Callable[[Any, Any], Any]:
        with contextlib.chdir(self._loaded.source.working_folder):  # its options may name files there
            return load_in_process(
                self._loaded,
                f"{self._key}.plugin",
                self._reference,
                self.system.options,
                bool(self.system.vectorized),
            )


_ADAPTERS = {
    "python": PythonAdapter,
    "plugin": PluginAdapter,
    "command": CommandAdapter,
    "column": ColumnAdapter,
    "manual": Adapter,
}
