"""`command = [...]`: a program, which is started for each run."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from actors.host.command_system import PLACEHOLDER, chosen_by_scenario, program_problem
from orchestrator.campaign.systems.base import SystemKind
from orchestrator.errors import suggest

if TYPE_CHECKING:
    from orchestrator.campaign.load import Loaded

COMMAND_VALUES = ("id", "seed", "run_dir", "worker")


class CommandKind(SystemKind):
    key = "command"
    hosted = True
    keeps_proxy_files = True

    def host_settings(self, loaded: "Loaded") -> dict[str, Any]:
        conditional = list(loaded.domain.conditional)
        return {"command": self.system.command, "conditional": conditional, "python": None, "task": None}

    def problems(self, loaded: "Loaded", *, here: bool) -> Iterator[tuple[str, str | None]]:
        yield "command", self._command_problem(loaded, here)

    def _command_problem(self, loaded: "Loaded", here: bool) -> str | None:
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
