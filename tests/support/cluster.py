"""A real Ray cluster on one machine. Each node has its own network, processes, host name and /tmp/ray."""

import json
import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.project import ROOT, lacking, wait_for

RAY = str(Path(sys.executable).with_name("ray"))
ADDRESSES = {"switch": "10.77.0.1", "head": "10.77.0.2", "gpus": "10.77.0.3", "rig": "10.77.0.4"}
RESOURCES = {"head": ["--num-cpus=0"], "gpus": ["--num-cpus=2", "--num-gpus=2"], "rig": ["--num-cpus=1"]}
# Ray takes about a minute to give up on a silent node. These make it some 15 s.
HEALTH = {"period_ms": 1000, "timeout_ms": 3000, "failure_threshold": 4}
DASHBOARD = "http://127.0.0.1:8265"
HTTP_GET_SCRIPT = """
import os, sys, urllib.request

token = {"Authorization": "Bearer " + os.environ["RAY_AUTH_TOKEN"]}
sys.stdout.buffer.write(urllib.request.urlopen(urllib.request.Request(sys.argv[1], headers=token)).read())
"""


class Machine:
    """Namespaces with a first process. Ending that ends all others, as a power cut does."""

    def __init__(self, name, environment):
        script = (
            f"hostname {name}; ip link set lo up; mount -t tmpfs none /tmp/ray; "
            "echo; while :; do sleep 999 & wait; done"
        )
        flags = ["--net", "--uts", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        self._holder = subprocess.Popen(["unshare", *flags, "bash", "-ec", script], stdout=subprocess.PIPE)
        assert self._holder.stdout.readline()
        self._first = psutil.Process(self._holder.pid).children()[0]
        self.pid, self._environment = self._first.pid, environment

    def run(self, *command, folder="/"):
        enter = [
            "nsenter",
            f"--target={self.pid}",
            "--net",
            "--uts",
            "--mount",
            "--pid",
            "env",
            f"--chdir={folder}",
        ]
        said = subprocess.run(
            [*enter, *map(str, command)], env=self._environment, capture_output=True, text=True, timeout=300
        )
        assert said.returncode == 0, said.stdout + said.stderr
        return said.stdout

    def start(self, *command, folder="/"):
        """In the background. Returns the file that it prints to."""
        log = f"/tmp/ray/{Path(str(command[0])).name}.log"
        self.run("sh", "-c", f'"$@" > {log} 2>&1 < /dev/null &', "sh", *command, folder=folder)
        return self.path(log)

    def path(self, own):
        """One of its own files, as seen from outside."""
        return Path(f"/proc/{self.pid}/root{own}")

    def power_off(self):
        if self._holder.poll() is None:
            self._first.kill()
            self._holder.wait()
            self._holder.stdout.close()


class Cluster:
    """The switch has no route out. It is also where the user sits, and where MLflow runs."""

    def __init__(self, home, unshared=None):
        """The node `gpus` can't see the folder `unshared`."""
        if os.geteuid() or not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
            lacking("a cluster of network namespaces needs root, util-linux and iproute2")
        home.mkdir()
        (home / "ray_bootstrap_config.yaml").write_text("{}\n")  # or Ray asks the clouds' metadata addresses
        os.makedirs("/tmp/ray", exist_ok=True)
        self._unshared, self._links, self.machines = unshared, {}, {}
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": str(home),
            "OMP_NUM_THREADS": "1",  # as Ray's launcher sets it
            "PYTHONPATH": str(ROOT),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_USAGE_STATS_ENABLED": "0",
            "XDG_STATE_HOME": "/tmp/ray/state",  # each machine's own
            "RAY_JOB_STOP_WAIT_TIME_S": "120",
            **{f"RAY_health_check_{name}": str(value) for name, value in HEALTH.items()},
        }
        self.switch = self.machines["switch"] = Machine("switch", self.environment)
        self.switch.run(
            "sh",
            "-ec",
            f"ip link add net type bridge; ip addr add {ADDRESSES['switch']}/24 dev net; ip link set net up",
        )

    def boot(self, name):
        self.switch_on(name)
        self.start_ray(name)

    def switch_on(self, name):
        machine = self.machines[name] = Machine(name, self.environment)
        link = self._links[name] = f"{name}{secrets.token_hex(3)}"
        in_switch = ["nsenter", f"--target={self.switch.pid}", "--net", "ip", "link"]
        mac = f"02:00:00:00:00:0{ADDRESSES[name][-1]}"
        subprocess.run(
            [
                *in_switch,
                "add",
                link,
                "type",
                "veth",
                "peer",
                "eth0",
                "address",
                mac,
                "netns",
                str(machine.pid),
            ],
            check=True,
        )
        self.switch.run("ip", "link", "set", link, "master", "net", "up")
        machine.run("sh", "-ec", f"ip addr add {ADDRESSES[name]}/24 dev eth0; ip link set eth0 up")
        if name == "gpus" and self._unshared:
            machine.run("mount", "-t", "tmpfs", "none", self._unshared)
        return machine

    def start_ray(self, name, on=None):
        on = on or name
        role = ["--head", "--port=6379"] if name == "head" else [f"--address={ADDRESSES['head']}:6379"]
        custom = json.dumps({"TPU": 0} | ({"rig": 1} if name == "rig" else {}))  # detecting TPUs calls out
        flags = [
            f"--node-ip-address={ADDRESSES[on]}",
            f"--resources={custom}",
            f"--object-store-memory={2**27}",
        ]
        self.machines[on].run(
            "sh",
            "-c",
            '"$@" > /tmp/ray/start.log 2>&1 || { cat /tmp/ray/start.log; exit 1; }',
            "sh",
            RAY,
            "start",
            *role,
            *flags,
            *RESOURCES[name],
        )

    def plug(self, name, state):
        self.switch.run("ip", "link", "set", self._links[name], state)

    def job(self, verb, *arguments, folder="/"):
        """The dashboard is private, so this runs on the head, as through a tunnel."""
        return self.machines["head"].run(
            RAY, "job", verb, f"--address={DASHBOARD}", *arguments, folder=folder
        )

    def _ask_jobs_api(self, path):
        """Asks over HTTP, because the `ray job` command takes seconds to start."""
        url = f"{DASHBOARD}/api/jobs/{path}"
        return json.loads(self.machines["head"].run(sys.executable, "-I", "-S", "-c", HTTP_GET_SCRIPT, url))

    def logs(self, name):
        return self._ask_jobs_api(f"{name}/logs")["logs"]

    def wait_for_job(self, name, ending):
        def ended():
            status = self._ask_jobs_api(name)["status"].lower()
            return status in ("succeeded", "failed", "stopped") and status

        assert wait_for(ended, f"the job {name}", pause=0.5) == ending, self.logs(name)
        return self.logs(name)

    def close(self):
        for machine in self.machines.values():
            machine.power_off()
