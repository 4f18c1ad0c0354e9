"""What a system is made of, so that two builds under one `version` are told apart. Where it lies doesn't matter."""

import hashlib
import json
import os
import re
from collections import defaultdict
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from orchestrator import plugins
from orchestrator.campaign.load import Source
from orchestrator.campaign.model import System
from orchestrator.campaign.outcome import Text
from orchestrator.campaign.used_code import UsedCode, module_files, outline_of_object
from orchestrator.scenarios.section import Section

OBJECT = "__main__:"  # how the ledger records a system that was given as an object
MISSING = "missing: "  # and the file's path, in place of its digest
SHELL = {".sh", ".bash", ".zsh"}
# By their endings, the files that belong to a build wherever they are named.
PROGRAMS = {".py", *SHELL, ".m", ".jl", ".r", ".js", ".lua", ".rb", ".pl", ".scenic", ".jar", ".so", ".exe"}
PROGRAMS |= {".elf", ".hex", ".fmu", ".slx", ".onnx", ".pt", ".pth", ".ckpt", ".safetensors", ".tflite"}
# A system may also write such files, so these count only where the campaign file names them as inputs.
SETTINGS = {".json", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".urdf", ".npz", ".npy", ".pkl", ".h5", ".bin"}
FOR_OUTPUT = re.compile(
    r"^-o$|>|(^|[\W_])(out|log|result|report|save|dump|cache|record|trace|state)", re.IGNORECASE
)
WORD = re.compile(r""">|[^\s"'=;&|<>()]+""")
# These only run a build.
INSTALLED = re.compile(r"/(usr/(?!local/)|s?bin/).*|.*/(python[0-9.]*|(ba|da|z)?sh)")
LARGE_BYTES = 2**24


class Build(Section):
    call: str
    """A digest of how the system is called: its function or command, its options and its environment."""
    files: dict[Text, Text] = {}
    """A digest of each of its files, by the file's name with no folder."""

    def differences(self, later: "Build") -> list[str]:
        """In words. Empty for the same build.

        A file that only one of the two has is no difference: the system wrote it, or it is not on this machine.
        """
        if later.call != self.call:
            return ["it is called differently, or with other options"]
        pairs = {name: (digest, later.files.get(name, digest)) for name, digest in self.files.items()}
        return [
            f"{name} has changed"
            for name, (old, new) in pairs.items()
            if old != new and old.startswith(MISSING) == new.startswith(MISSING)
        ]

    @property
    def has_files(self) -> bool:
        return not all(digest.startswith(MISSING) for digest in self.files.values())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()[:16]


@lru_cache(maxsize=64)
def _digest_of_bytes(path: Path, _signature: object) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def signature(path: Path) -> tuple[int, ...]:
    """Changes when the file does."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


class BuildReader:
    """Reads a system's build from the disk as it is now. `paths` then lists the files that were read."""

    def __init__(self, system: System, source: Source, given: Any = None) -> None:
        """`given` is the function or class itself, for a system that was given as an object."""
        self._source, self._home = source, source.working_folder
        self._digests: dict[str, set[str]] = defaultdict(set)
        self.paths: set[Path] = set()
        call = {
            "kind": system.kind.key,
            "code": self._python(system.python, given) if system.python else system.plugin,
            "command": self._command(system.command or []),
            "options": self._setting(system.options, ""),
            "interpreter": (system.interpreter or "").removeprefix(f"{self._home}/"),
            "runtime_env": system.runtime_env,
        }
        files = {
            name: min(digests) if len(digests) == 1 else _digest(" ".join(sorted(digests)))
            for name, digests in sorted(self._digests.items())
        }
        self.build = Build(call=_digest(json.dumps(call, sort_keys=True)), files=files)

    def _python(self, reference: str, given: Any) -> str:
        place, _, name = reference.rpartition(":")
        if reference.startswith(OBJECT):
            if outline := outline_of_object(given):
                self._digests[name].add(_digest(outline))
        elif self._source.task or reference.startswith(plugins.TASK_CODE):
            pass  # it is installed, like any library
        elif place.endswith(".py"):
            self._add(place, name)
        else:
            self._add_module(place, name)
        return f"{Path(place).stem if place.endswith('.py') else place.rpartition('.')[2]}:{name}"

    def _command(self, command: list[str]) -> list[str]:
        for before, argument in pairwise(command):
            if before == "-m" and re.fullmatch(r"[\w.]{1,200}", argument):
                self._add_module(f"{argument}.__main__", None)
                self._add_module(argument, None)
        return [self._setting(item, before) for before, item in pairwise(["", *command])]

    def _setting(self, value: Any, label: str) -> Any:
        """Notes the files that it names, and returns it without their folders. `label` is its key or its flag."""
        if isinstance(value, dict):
            return {key: self._setting(item, key) for key, item in value.items()}
        if isinstance(value, list):
            return [self._setting(item, label) for item in value]
        if not isinstance(value, str):
            return value
        value = value.replace(f"{self._home}/", "")
        words = [value] if os.path.isfile(self._path(value)) else WORD.findall(value)
        for before, word in pairwise([label, *words]):
            is_output = "." not in before and FOR_OUTPUT.search(before)
            if self._is_part(word, PROGRAMS if is_output else PROGRAMS | SETTINGS):
                self._add(word)
                if Path(word).suffix:
                    value = value.replace(word, Path(word).name)
        return value

    def _path(self, word: str) -> Path:
        return self._home / os.path.expanduser(word)

    def _is_part(self, word: str, endings: set[str]) -> bool:
        path, own = self._path(word), self._source.file
        if (
            set(word) & set("{$*")
            or INSTALLED.fullmatch(word)
            or (own and path == self._source.home / own.name)
        ):
            return False
        is_program = "/" in word and not path.suffix and os.path.isfile(path) and os.access(path, os.X_OK)
        return is_program or path.suffix.lower() in endings

    def _add_module(self, module: str, name: str | None) -> None:
        for file in module_files(module, [self._home])[-1:]:
            self._add(str(file), name)

    def _add(self, word: str, name: str | None = None) -> None:
        """`name` is the function or class that is used of a Python file."""
        path = self._path(word)
        if path in self.paths:
            return
        self.paths.add(path)
        try:
            if not path.is_file():
                raise FileNotFoundError
            if path.suffix == ".py":
                self._add_python(path, name)
            elif path.stat().st_size > LARGE_BYTES:
                self._digests[path.name].add(_digest_of_bytes(path, signature(path)))
            else:
                self._add_small(path)
        except OSError:  # it may be on a worker's disk, or be one that the system writes
            self._digests[path.name].add(MISSING + word)

    def _add_python(self, path: Path, name: str | None) -> None:
        code = UsedCode(path, name, self._home)
        for file, outline in code.outlines.items():
            self.paths.add(file)
            self._digests[file.name].add(_digest(outline))
        for file, text in code.texts:
            self._add_named(text, file.parent)

    def _add_small(self, path: Path) -> None:
        content = path.read_bytes()
        self._digests[path.name].add(hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16])
        if path.suffix in SHELL or content.startswith(b"#!"):
            for line in content.decode("utf-8", "replace").splitlines():
                for word in WORD.findall(line.partition("#")[0]):
                    self._add_named(word, path.parent)

    def _add_named(self, text: str, beside: Path) -> None:
        """A program or a model that the code names, and that lies beside it or beside the campaign file."""
        may_be_one = "/" in text or os.path.splitext(text)[1].lower() in PROGRAMS
        if may_be_one and "\0" not in text and self._is_part(text, PROGRAMS):
            for path in (self._path(text), beside / text):
                if os.path.isfile(path):
                    self._add(str(path))


def build_of(system: System, source: Source, given: Any = None) -> Build:
    return BuildReader(system, source, given).build
