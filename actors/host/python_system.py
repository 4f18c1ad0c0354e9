"""Loading and calling a `python` system."""

from __future__ import annotations

import contextlib
import glob
import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

from .messages import Job
from .outcomes import Fault, ending_forked_children, preparing

OUTPUT_FILE = "output.txt"


def with_seed(
    function: Callable[..., Any], options: dict[str, Any], vectorized: bool = False
) -> Callable[[Any, Any], Any]:
    """`function` as one of (scenario, seed), whether it takes the seed or not."""
    first, second = ("scenarios", "seeds") if vectorized else ("scenario", "seed")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return lambda scenario, seed: function(scenario, **options)
    rest = [p for p in list(signature.parameters.values())[1:] if p.name not in options]
    call: Callable[[Callable[..., Any], Any, int], Any]
    if named := [p.name for p in rest if p.name in ("seed", second) and p.kind != p.POSITIONAL_ONLY]:
        call = lambda f, scenario, seed: f(scenario, **{named[0]: seed}, **options)  # noqa: E731
    elif rest and rest[0].kind <= rest[0].POSITIONAL_OR_KEYWORD and rest[0].default is rest[0].empty:
        call = lambda f, scenario, seed: f(scenario, seed, **options)  # noqa: E731
    else:
        call = lambda f, scenario, seed: f(scenario, **options)  # noqa: E731
    try:
        call(signature.bind, {}, 0)
    except TypeError as error:
        raise Fault(f"it must take ({first}) or ({first}, {second}), and its options: {error}") from None
    return lambda scenario, seed: call(function, scenario, seed)


def import_file(path: str, private: bool) -> Any:
    """A file inside a package is imported as part of it, so that relative imports work."""
    if not os.path.isfile(path):
        raise Fault(f"there is no file {path} on {os.uname().nodename}")
    top, parts = path, [os.path.splitext(os.path.basename(path))[0]]
    folder = os.path.dirname(path)
    while os.path.isfile(os.path.join(folder, "__init__.py")) and os.path.basename(folder).isidentifier():
        top = os.path.join(folder, "__init__.py")
        folder, package = os.path.split(folder)
        parts.insert(0, package)
    if not private:
        sys.path[:0] = [os.path.dirname(path), folder]
    if private or parts[0] in sys.modules:
        parts[0] = f"_weakspot_{parts[0]}"
    spec = importlib.util.spec_from_file_location(parts[0], top)
    assert spec is not None and spec.loader is not None
    sys.modules[parts[0]] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return importlib.import_module(".".join(parts)) if len(parts) > 1 else module


def find(reference: str, private: bool) -> Any:
    """What `file.py:name` or `module:name` names. A `private` file stays off the import path."""
    source, _, name = reference.rpartition(":")
    if not private:
        sys.path.insert(0, os.getcwd())
    with ending_forked_children():
        found = import_file(source, private) if source.endswith(".py") else importlib.import_module(source)
    for part in name.split("."):
        if not hasattr(found, part):
            raise Fault(f"{os.path.basename(source)} defines no {name!r}")
        found = getattr(found, part)
    return found


DEVICE_FILES = ("/dev/nvidia[0-9]*", "/dev/kfd", "/dev/dxg", "/dev/dri/renderD*", "/dev/nvhost-gpu")
LIBRARIES: dict[str, Callable[[Any], Any]] = {
    "torch": lambda torch: torch.cuda.is_available(),  # `device_count` also counts an unusable GPU
    "jax": lambda jax: jax.default_backend() != "cpu",
    "tensorflow": lambda tensorflow: tensorflow.config.list_physical_devices("GPU"),
}


def why_no_gpu() -> str | None:
    """Libraries fall back to the CPU in silence. It asks those that the system has imported, and Linux's devices."""
    blind = []
    for name, sees_one in LIBRARIES.items():
        with contextlib.suppress(Exception):
            if sees_one(sys.modules[name]):
                return None
            blind.append(name)
    if sys.platform != "linux":
        return None
    node = os.uname().nodename
    if not any(map(glob.glob, DEVICE_FILES)):
        return f"{node} shows it none. Check NVIDIA's driver, and in a container NVIDIA_VISIBLE_DEVICES"
    if blind:
        return f"its {' and '.join(blind)} can see none on {node}. Install a build that fits the GPU's driver"
    return None


class PythonSystem:
    """A function, or a class. An instance that has raised may be in any state, so it is `stale` until `renew`."""

    def __init__(self, found: Any, options: dict[str, Any], vectorized: bool = False) -> None:
        self._found, self._options, self._vectorized = found, options, vectorized
        self.instance: Any = None
        self.stale = False
        self._build()

    def _build(self) -> None:
        function, options = self._found, self._options
        if inspect.isclass(function):
            with ending_forked_children():
                self.instance = function(**options)
            function, options = self.instance, {}
        if not callable(function):
            raise Fault("it can't be called; name a function, or a class with __call__")
        self._function = with_seed(function, options, self._vectorized)

    def renew(self) -> None:
        with contextlib.suppress(Exception):  # what has crashed may not close
            self.close()
        self._build()
        self.stale = False

    def call(self, scenario: Any, seed: Any) -> Any:
        if self.stale:
            self.renew()
        try:
            return self._function(scenario, seed)
        except BaseException:
            self.stale = self.instance is not None
            raise

    def run(self, job: Job) -> Any:
        if not job.get("folder"):
            return self.call(job["scenario"], job["seed"])
        with files_kept_in(job["folder"]):
            return self.call(job["scenario"], job["seed"])

    def close(self) -> None:
        close, self.instance = getattr(self.instance, "close", None), None
        if callable(close):
            close()


@contextlib.contextmanager
def files_kept_in(folder: str) -> Iterator[None]:
    """Sends standard output and error to the run's folder meanwhile."""
    with preparing(folder):
        os.makedirs(folder, exist_ok=True)
        output = open(os.path.join(folder, OUTPUT_FILE), "ab")  # noqa: SIM115
    saved = [os.dup(1), os.dup(2)]
    os.environ["WEAKSPOT_RUN_DIR"] = folder
    with output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    try:
        yield
    finally:
        for number, stream in enumerate((sys.stdout, sys.stderr), 1):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
            os.dup2(saved[number - 1], number)
            os.close(saved[number - 1])
        with contextlib.suppress(OSError):
            if not os.path.getsize(output.name):
                os.remove(output.name)
        os.environ.pop("WEAKSPOT_RUN_DIR", None)
