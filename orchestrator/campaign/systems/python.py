"""`python = "file.py:name"`: a function or a class, which is built once for each worker."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from actors.host.command_system import program_problem
from orchestrator import plugins
from orchestrator.campaign.systems.base import SystemKind
from orchestrator.campaign.systems.user_code import code_problem, load_in_process

if TYPE_CHECKING:
    from orchestrator.campaign.load import Loaded


class PythonKind(SystemKind):
    key = "python"
    hosted = True

    def host_settings(self, loaded: "Loaded") -> dict[str, Any]:
        reference, task = self.system.python, None
        assert reference
        if reference.startswith(plugins.TASK_CODE):
            folder, package, reference = plugins.task_code(reference)
            task = {"folder": str(folder), "package": package}
        elif name := loaded.source.task:
            task = {"folder": str(plugins.task_file(name).parent), "package": plugins.task_package(name)}
        return {"command": None, "python": reference, "task": task}

    def problems(self, loaded: "Loaded", *, here: bool) -> Iterator[tuple[str, str | None]]:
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

    def as_callable(self, loaded: "Loaded", key: str) -> Callable[[Any, Any], Any]:
        assert self.system.python
        return load_in_process(
            loaded, f"{key}.python", self.system.python, self.system.options, bool(self.system.vectorized)
        )
