"""The `weakspot` command, with its systems in child processes in place of an embedded Ray."""

import contextlib
import os

import weakspot
from orchestrator.driver.workers import ray_cluster
from orchestrator.driver.workers.cluster import LocalCluster
from orchestrator.store.bucket import lease

if __name__ == "__main__":
    for name in ("BEAT", "SILENCE"):
        setattr(lease, name, float(os.environ.get(f"WEAKSPOT_TEST_{name}", getattr(lease, name))))
    ray_cluster.embedded = lambda resources: contextlib.nullcontext(LocalCluster())
    weakspot._main()
