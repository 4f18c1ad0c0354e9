"""The `weakspot` command, with its systems in child processes in place of an embedded Ray."""

import contextlib

import weakspot
from orchestrator.driver.workers import ray_cluster
from orchestrator.driver.workers.cluster import LocalCluster

if __name__ == "__main__":
    ray_cluster.embedded = lambda resources: contextlib.nullcontext(LocalCluster())
    weakspot._main()
