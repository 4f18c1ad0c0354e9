"""`plugin = "name"`: a kind of system from another package. Its class is hosted as a `python` system's is."""

import contextlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from actors.host.command_system import program_problem
from actors.host.outcomes import describe
from orchestrator import plugins
from orchestrator.campaign.systems.base import SystemKind
from orchestrator.campaign.systems.user_code import load_in_process
from orchestrator.errors import InputError, suggest

if TYPE_CHECKING:
    from orchestrator.campaign.load import Loaded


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

    def host_settings(self, loaded: "Loaded") -> dict[str, Any]:
        return {"command": None, "python": self._reference, "task": None}

    def problems(self, loaded: "Loaded", *, here: bool) -> Iterator[tuple[str, str | None]]:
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

    def as_callable(self, loaded: "Loaded", key: str) -> Callable[[Any, Any], Any]:
        with contextlib.chdir(loaded.source.working_folder):  # its options may name files there
            return load_in_process(
                loaded, f"{key}.plugin", self._reference, self.system.options, bool(self.system.vectorized)
            )
