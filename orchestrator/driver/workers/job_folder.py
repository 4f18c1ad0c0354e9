"""The files that `ray job submit` ships.

When a driver joins, each node that lacks them deletes their folder and unpacks them. Nodes on one machine share
that folder, so one of them removes the working folder of the others' processes, the driver among them.
"""

import contextlib
import os
from collections import Counter
from pathlib import Path

UNPACKING_SECONDS = 60


class JobFolder:
    def __init__(self, path: Path) -> None:
        """`path` is the driver's working folder from before it joined the cluster."""
        self._path = path

    def await_unpacking(self) -> None:
        """Waits for the nodes that share a machine. A node starts a task only once it has unpacked."""
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        hosts = {node["NodeID"]: node["NodeManagerHostname"] for node in ray.nodes() if node["Alive"]}
        nodes_on = Counter(hosts.values())
        # Its process may stand in a deleted folder, so `max_calls` keeps Ray from giving it to a system.
        nothing = ray.remote(num_cpus=0, max_calls=1, max_retries=0)(lambda: None)
        tasks = [
            nothing.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)).remote()
            for node, host in hosts.items()
            if nodes_on[host] > 1
        ]
        for late in ray.wait(tasks, num_returns=len(tasks), timeout=UNPACKING_SECONDS)[1]:
            ray.cancel(late)
        self.reenter()

    def reenter(self) -> None:
        try:
            Path.cwd()
        except FileNotFoundError:
            with contextlib.suppress(FileNotFoundError):  # not unpacked yet
                os.chdir(self._path)

    def on_a_node(self, path: str) -> str:
        """A path inside it is made relative, since each node has the folder in a place of its own."""
        return os.path.relpath(path, self._path) if Path(path).is_relative_to(self._path) else path
