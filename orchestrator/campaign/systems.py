"""The ways in which a system is called, a class for each. `System.kind` gives a system's own."""

import contextlib
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from actors.host.command_system import PLACEHOLDER, chosen_by_scenario, program_problem
from actors.host.outcomes import describe
from actors.judging import as_robustness, tidy_kind
from orchestrator import plugins
from orchestrator.campaign.user_code import code_problem, load_in_process
from orchestrator.errors import InputError, suggest
from orchestrator.formatting import counted
from orchestrator.kinds import KIND

if TYPE_CHECKING:
    from orchestrator.campaign.load import ResolvedCampaign
    from orchestrator.campaign.model import Campaign
    from orchestrator.campaign.model import System as SystemSettings


# What the rest of weakspot may ask of a kind of system.


RowReader = Callable[[int | None], dict[str, Any]]
"""Gives the fields of an `Outcome` for a row of the pool."""


class SystemKind:
    key: ClassVar[str]
    """The key of the campaign file that selects this kind."""
    hosted: ClassVar[bool] = False
    """It is code that runs in a worker's child process. Its runs are timed, and may leave files."""
    automatic: ClassVar[bool] = True
    """Its results come without a person."""
    precomputed: ClassVar[bool] = False
    """Its results exist already, and cost no time to read."""
    keeps_proxy_files: ClassVar[bool] = False
    """As a proxy, it keeps each run's files unless `keep_files` says otherwise."""

    def __init__(self, system: "SystemSettings") -> None:
        self.system = system

    @classmethod
    def is_chosen_by(cls, system: "SystemSettings") -> bool:
        return bool(getattr(system, cls.key))

    def misfit(self, campaign: "Campaign") -> str | None:
        """`KEY: problem`, where it doesn't fit the rest of the campaign."""
        return None

    def result_columns(self, campaign: "Campaign") -> dict[str, str]:
        """The pool's columns that hold its results, by the metric's name or `kind`."""
        return {}

    def problems(self, loaded: "ResolvedCampaign", *, here: bool) -> Iterator[tuple[str, str | None]]:
        """Each key that can be checked without running the system, with its problem or None.

        With `here` the system runs on this machine. Otherwise only the campaign's own files can be checked.
        """
        return iter(())

    def summary(self, loaded: "ResolvedCampaign") -> str | None:
        """What `check` can say of it without running it."""
        return None

    def host_settings(self, loaded: "ResolvedCampaign") -> dict[str, Any]:
        """For a hosted kind: what its host needs to build it, as plain data."""
        raise NotImplementedError

    def row_reader(self, loaded: "ResolvedCampaign") -> RowReader:
        """For a precomputed kind."""
        raise NotImplementedError

    @property
    def playable(self) -> bool:
        """Whether a benchmark can run it inside its own process."""
        return False

    def as_callable(self, loaded: "ResolvedCampaign", key: str) -> Callable[[Any, Any], Any] | None:
        """For a playable kind that is code: a function of a scenario and a seed. `key` is its table's name."""
        return None


# `manual = true`: a person makes the runs, and enters their results with `tell` or `import`.


class ManualKind(SystemKind):
    key = "manual"
    automatic = False


# `command = [...]`: a program, which is started for each run.


COMMAND_VALUES = ("id", "seed", "run_dir", "worker")


class CommandKind(SystemKind):
    key = "command"
    hosted = True
    keeps_proxy_files = True

    def host_settings(self, loaded: "ResolvedCampaign") -> dict[str, Any]:
        conditional = list(loaded.domain.conditional)
        return {"command": self.system.command, "conditional": conditional, "python": None, "task": None}

    def problems(self, loaded: "ResolvedCampaign", *, here: bool) -> Iterator[tuple[str, str | None]]:
        yield "command", self._command_problem(loaded, here)

    def _command_problem(self, loaded: "ResolvedCampaign", here: bool) -> str | None:
        system = self.system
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


# `column` or `columns`: the results stand in the pool.


class ColumnKind(SystemKind):
    key = "column"
    precomputed = True

    @property
    def playable(self) -> bool:
        return True

    @classmethod
    def is_chosen_by(cls, system: "SystemSettings") -> bool:
        return bool(system.column or system.columns)

    def misfit(self, campaign: "Campaign") -> str | None:
        metrics, columns = campaign.all_requirements.keys_by_metric, self.system.columns
        if not campaign.pool:
            return f"{'columns' if columns else 'column'}: a `column` system needs a [pool]"
        if columns is None and len(metrics) > 1:
            example = ", ".join(f'{name} = "COLUMN"' for name in metrics)
            return f"column: the requirements need several values, so write columns = {{ {example} }}"
        if columns and not columns.keys() & metrics.keys():
            return f"columns: it gives no value that a requirement judges; name a column for {', '.join(metrics)}"
        return None

    def result_columns(self, campaign: "Campaign") -> dict[str, str]:
        return self.system.columns or {campaign.all_requirements.first.metric: self.system.column or ""}

    def row_reader(self, loaded: "ResolvedCampaign") -> RowReader:
        requirements, columns = loaded.campaign.all_requirements, dict(self.result_columns(loaded.campaign))
        keys = requirements.keys_by_metric
        kinds = loaded.domain.results(columns.pop(KIND)) if KIND in columns and KIND not in keys else None
        values = {keys.get(name, name): loaded.domain.results(column) for name, column in columns.items()}
        for key in values.keys() & requirements.formula_names.keys():
            values[key] = list(map(as_robustness, values[key]))
        gaps = {
            key: f"the pool has no number in the column {columns[name]!r} for this scenario"
            if name in columns
            else f"`columns` names no column for {name}"
            for name, key in keys.items()
        }

        def outcome(row: int | None) -> dict[str, Any]:
            given = {} if row is None else {key: column[row] for key, column in values.items()}
            metrics = {key: float(v) for key, v in given.items() if v is not None and not math.isnan(v)}
            unjudged = {key: why for key, why in gaps.items() if key not in metrics}
            if row is None or len(unjudged) == len(gaps):
                return {"error": next(iter(unjudged.values()))}
            found: dict[str, Any] = {"metrics": metrics, "seconds": 0.0}
            if kinds and (kind := tidy_kind(str(kinds[row] or ""))):
                found["kind"] = kind
            return found | {"unjudged": unjudged} if unjudged else found

        return outcome

    def summary(self, loaded: "ResolvedCampaign") -> str:
        read, columns = self.row_reader(loaded), list(self.result_columns(loaded.campaign).values())
        text = f"the column{'s' if len(columns) > 1 else ''} {', '.join(map(repr, columns))}"
        outcomes = [read(row) for row in range(len(loaded.domain.ids))]
        if errors := sum("error" in outcome for outcome in outcomes):
            text += f"; {counted(errors, 'row')} without a result would be errors"
        if partial := [outcome["unjudged"] for outcome in outcomes if "unjudged" in outcome]:
            text += f"; {counted(len(partial), 'row')} can't be judged in full, as {next(iter(partial[0].values()))}"
        return text


# `python = "file.py:name"`: a function or a class, which is built once for each worker.


class PythonKind(SystemKind):
    key = "python"
    hosted = True

    def host_settings(self, loaded: "ResolvedCampaign") -> dict[str, Any]:
        reference, task = self.system.python, None
        assert reference
        if reference.startswith(plugins.TASK_CODE):
            folder, package, reference = plugins.task_code(reference)
            task = {"folder": str(folder), "package": package}
        elif name := loaded.source.task:
            task = {"folder": str(plugins.task_file(name).parent), "package": plugins.task_package(name)}
        return {"command": None, "python": reference, "task": task}

    def problems(self, loaded: "ResolvedCampaign", *, here: bool) -> Iterator[tuple[str, str | None]]:
        source, interpreter = loaded.source, self.system.interpreter
        if not source.task:
            yield "python", code_problem(source.home, self.system.python, here, parse=not interpreter)
        if interpreter and here:
            problem = program_problem(interpreter, str(source.working_folder))
            if problem and source.task in plugins.names("preparers"):
                problem = f"there is no {interpreter}; `weakspot prepare {source.task}` makes it"
            yield "interpreter", problem

    @property
    def playable(self) -> bool:
        return not self.system.interpreter

    def as_callable(self, loaded: "ResolvedCampaign", key: str) -> Callable[[Any, Any], Any]:
        assert self.system.python
        return load_in_process(
            loaded, f"{key}.python", self.system.python, self.system.options, bool(self.system.vectorized)
        )


# `plugin = "name"`: a kind of system from another package. Its class is hosted as a `python` system's is.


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


class PluginKind(SystemKind):
    """Only running it needs the package. A folder opens without."""

    key = "plugin"
    hosted = True

    @property
    def _reference(self) -> str:
        assert self.system.plugin
        return plugins.reference("systems", self.system.plugin)

    def host_settings(self, loaded: "ResolvedCampaign") -> dict[str, Any]:
        return {"command": None, "python": self._reference, "task": None}

    def problems(self, loaded: "ResolvedCampaign", *, here: bool) -> Iterator[tuple[str, str | None]]:
        name, options, home = self.system.plugin, self.system.options, loaded.source.working_folder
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
                plugin.check(dict(options), list(loaded.domain.names), home)
            except ValueError as error:
                yield "options", str(error)
            except Exception as error:
                yield "plugin", f"its check raised {describe(error)}"
        if self.system.interpreter and here:
            yield "interpreter", program_problem(self.system.interpreter, str(home))

    @property
    def playable(self) -> bool:
        return not self.system.interpreter

    def as_callable(self, loaded: "ResolvedCampaign", key: str) -> Callable[[Any, Any], Any]:
        with contextlib.chdir(loaded.source.working_folder):  # its options may name files there
            return load_in_process(
                loaded, f"{key}.plugin", self._reference, self.system.options, bool(self.system.vectorized)
            )


KINDS: tuple[type[SystemKind], ...] = (PythonKind, PluginKind, CommandKind, ColumnKind, ManualKind)

__all__ = ["KINDS", "SystemKind"]
