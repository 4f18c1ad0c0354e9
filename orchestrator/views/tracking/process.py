"""The mirror runs in a process of its own, so that a slow or broken MLflow can't hold a campaign up."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from orchestrator.store.location import Location, location
from orchestrator.views.tracking import local_store

SYNC_EVERY = 5.0
LAST_SYNC_PATIENCE = 90.0
SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # the next sync is the retry
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "OMP_NUM_THREADS": "1",
}
START = (
    "import sys; sys.path.insert(0, sys.argv[1]); "
    "from orchestrator.views.tracking.process import serve; serve(*sys.argv[2:])"
)


class MirrorProcess:
    def __init__(self, paths: Sequence[Location], root: Path, group: str, say: Callable[[str], None]) -> None:
        """The default store lies in `root`."""
        self.remote = os.environ.get("MLFLOW_TRACKING_URI")
        self.uri = self.remote or local_store.local_uri(root)
        self.current = False
        self._say = say
        task = [os.getcwd(), str(root.resolve()), group, *map(str, paths)]
        environment = {**SETTINGS, **os.environ, "MLFLOW_DISABLE_TELEMETRY": "true"}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", START, str(Path(__file__).parents[3]), *task],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=environment | {"MLFLOW_TRACKING_URI": self.uri},
            start_new_session=True,
        )
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        assert self._process.stdout
        failing = False
        for line in self._process.stdout:
            news = json.loads(line)
            self.current = news["last"] and not news["problem"]
            if news["problem"] and not failing:
                self._say(
                    f"MLflow can't be updated ({news['problem']}). The campaign goes on, and MLflow catches up later."
                )
            elif failing and not news["problem"]:
                self._say("MLflow has caught up.")
            failing = bool(news["problem"])

    def finish(self, patience: float = LAST_SYNC_PATIENCE) -> None:
        assert self._process.stdin
        try:
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                print(file=self._process.stdin, flush=True)
                self._process.wait(patience)
        finally:
            self.close()

    def close(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        self._listener.join()
        with contextlib.suppress(OSError):
            self._process.stdin.close()


def mirror_for(paths: Sequence[Location], name: str, say: Callable[[str], None]) -> MirrorProcess | None:
    """`name` is the first campaign's. Several are named after the folder that holds them."""
    folders = [path.resolve() for path in paths if isinstance(path, Path)]
    if len(folders) == len(paths):
        group = (root := Path(os.path.commonpath(folders))).name
    elif os.environ.get("MLFLOW_TRACKING_URI"):
        group, root = paths[0].resolve().parent.name, Path("/")
    else:
        say("MLflow is off: a campaign in an object store needs a server. Name one in MLFLOW_TRACKING_URI.")
        return None
    return MirrorProcess(paths, root, group if len(paths) > 1 else name, say)


def _in_brief(error: Exception) -> str:
    """Without the password that an address may hold."""
    return re.sub(r"//[^/\s]*@", "//", " ".join(str(error).split()))[:200] or repr(error)


def serve(working_folder: str, home: str, group: str, *paths: str) -> None:
    """A line on standard input asks for the last sync. Its end means that the driver is gone."""
    finishing = threading.Event()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # `ray job stop` sends it to the driver's children too
    news = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def watch() -> None:
        while os.read(0, 1):
            finishing.set()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    mirror, root = None, Path(home)
    # Ray may replace a job's working folder at any time, and MLflow can't be imported in one that is gone.
    os.chdir(root)
    while True:
        last, problem = finishing.is_set(), ""
        try:
            from mlflow import MlflowClient

            from orchestrator.views.tracking.mirror import Mirror

            with contextlib.suppress(FileNotFoundError):
                os.chdir(working_folder)  # the user's paths start there
            if mirror is None:
                if local := os.environ["MLFLOW_TRACKING_URI"] == local_store.local_uri(root):
                    local_store.prepare(root)
                artifacts = root / local_store.ARTIFACTS if local else None
                mirror = Mirror(MlflowClient(), list(map(location, paths)), group, artifacts)
            mirror.sync(last=(last := finishing.is_set()))
        except Exception as error:
            mirror, problem = None, _in_brief(error)
        print(json.dumps({"last": last, "problem": problem}), file=news, flush=True)
        if last:
            os._exit(0)
        finishing.wait(SYNC_EVERY)
