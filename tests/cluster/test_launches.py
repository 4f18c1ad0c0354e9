"""The launch files and the autoscaler, for real, on machines that are namespaces with no route out."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import ray
import yaml

from tests.support.campaigns import box
from tests.support.cluster import ADDRESSES, RAY, Cluster
from tests.support.project import ROOT, lacking, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.cluster]
CONFIGS = ROOT / "cluster_configs"
NO_TPU = {"RAY_OVERRIDE_RESOURCES": '{"TPU": 0}'}  # detecting one calls out
OWN_FOLDERS = "/sys/fs/cgroup /run /dev/shm /tmp/ray-1"  # of each Slurm node. The last is the first job's.
SLURM = """
ClusterName=test
SlurmctldHost=switch
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation=/tmp/ray/slurm
SlurmdSpoolDir=/tmp/ray/slurm
SlurmctldPidFile=/tmp/ray/slurmctld.pid
SlurmdPidFile=/tmp/ray/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SlurmdTimeout=20
ReturnToService=2
GresTypes=gpu
NodeName=head,rig CPUs=4 Gres=gpu:1
PartitionName=all Nodes=ALL Default=YES
"""
LIVING_NODES = """
import json, ray
ray.init("auto", logging_level="ERROR", log_to_driver=False)
print(json.dumps([node["Resources"] for node in ray.nodes() if node["Alive"]]))
"""


@pytest.fixture
def cluster(project):
    made = Cluster(project.path / "home")
    yield made
    made.close()


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            lacking(f"{program} is not installed")


def name_the_machines(project, machines):
    hosts = "".join(
        f"{address} {name}\n" for name, address in ({"localhost": "127.0.0.1"} | ADDRESSES).items()
    )
    for machine in machines:
        machine.run("mount", "--bind", project.write("hosts", hosts), "/etc/hosts")


def write_campaign(project, target="", proxy="", proxy_runs=200, proxy_seconds=0.01):
    """Runs wait at their gates."""

    def system(name, runs, seconds):
        options = f'log = "{project.path / name}", gate = "{project.path / name}.go", seconds = {seconds}'
        return f'python = "sim.py:Noted"\nruns = {runs}\noptions = {{ {options} }}\n'

    project.write(
        "job/c.toml", box(system("target", 6, 0) + target, system("proxy", proxy_runs, proxy_seconds) + proxy)
    )
    shutil.copy("sim.py", "job")
    return project.path / "job"


def starts(project, name):
    return [call for call in project.calls(name) if call["event"] == "start"]


def assert_whole(project, proxy_runs=200):
    made = Counter(call["seed"] for call in starts(project, "target"))
    assert (
        made == {int(row["seed"]): 1 for row in project.rows() if row["state"] == "done"} and len(made) == 6
    )
    assert [row["state"] for row in project.rows("proxy")] == ["done"] * proxy_runs


def living_nodes(head):
    return json.loads(head.run(sys.executable, "-c", LIVING_NODES).splitlines()[-1])


@pytest.mark.launch
def test_slurm_goes_on_when_a_node_dies(project, cluster):
    require("munged", "slurmctld", "slurmd", "sbatch")
    settings = project.write("slurm/slurm.conf", SLURM.format(folder=project.path / "slurm"))
    project.write("slurm/gres.conf", "Name=gpu File=/run/gpu\n")
    project.write("slurm/cgroup.conf", "CgroupPlugin=cgroup/v1\n")
    (key := project.write("slurm/munge.key", "k" * 64)).chmod(0o600)
    cluster.environment |= {"SLURM_CONF": str(settings), **NO_TPU}
    del cluster.environment["RAY_AUTH_TOKEN"]  # the script makes its own
    nodes, login = [cluster.switch_on(name) for name in ("head", "rig")], cluster.switch
    name_the_machines(project, [login, *nodes])
    for machine in (login, *nodes):  # Slurm runs as root, and must reach none of this host's own state
        machine.run("sh", "-ec", f"for d in {OWN_FOLDERS}; do mount --mkdir -t tmpfs none $d; done")
        machine.run("mknod", "/run/gpu", "c", "1", "3")
    own = [f"--{name}-file=/tmp/ray/munge.{name}" for name in ("pid", "log", "seed")]
    login.run("munged", "--force", f"--key-file={key}", f"--socket={key.with_name('munge.socket')}", *own)
    logs = [login.start("slurmctld", "-D"), *(node.start("slurmd", "-D") for node in nodes)]
    wait_for(
        lambda: login.run("sinfo", "-ho", "%D %t").strip() == "2 idle",
        lambda: [log.read_text() for log in logs],
        60,
    )

    job = write_campaign(
        project, 'cpus = 0\nresources = { "node:__internal_head__" = 0.1 }', 'workers = "auto"'
    )
    flags = ["--nodes=2", "--nodelist=head,rig", "--cpus-per-task=3", f"--output={job}/said.txt"]
    login.run("sbatch", *flags, CONFIGS / "slurm.sh", "c.toml", "--out", project.path / "runs/c", folder=job)

    def said():
        return (job / "said.txt").read_text()

    wait_for(
        lambda: Counter(call["host"] for call in starts(project, "proxy")) == {"head": 1, "rig": 3}, said
    )
    nodes[1].power_off()
    wait_for(lambda: "down" in login.run("sinfo", "-hn", "rig", "-o", "%t"), "Slurm to notice", pause=1)
    for name in ("target", "proxy"):
        project.write(f"{name}.go", "")
    wait_for(lambda: not login.run("squeue", "-ht", "running"), said, pause=1)
    assert "Report:" in said() and "ExitCode=0:0" in login.run("scontrol", "show", "job"), said()
    assert_whole(project)


@pytest.mark.launch
def test_ray_up_starts_your_own_machines_over_ssh_and_a_rig_joins_by_hand(project, cluster):
    """With no container. Each machine's login has the variables that the image would."""
    require("sshd", "ssh", "rsync")
    key, laptop = project.path / "key", cluster.switch
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    del cluster.environment["RAY_AUTH_TOKEN"]
    lines = [line for line in (CONFIGS / "Dockerfile").read_text().splitlines() if line.startswith("ENV ")]
    variables = dict(
        pair.split("=") for line in lines for pair in line.split()[1:] if not pair.startswith("HOME=")
    )
    variables |= {name: cluster.environment[name] for name in ("PATH", "PYTHONPATH")} | NO_TPU
    profile = project.write("profile", "".join(f"export {n}='{v}'\n" for n, v in variables.items()))
    users = project.write(
        "passwd", "root:x:0:0::/mnt:/bin/bash\nsshd:x:999:65534::/run/sshd:/usr/sbin/nologin\n"
    )
    machines = [cluster.switch_on(name) for name in ("head", "gpus", "rig")]
    name_the_machines(project, [laptop, *machines])
    for machine in (laptop, *machines):
        machine.run("mount", "--bind", users, "/etc/passwd")
        prepare = (
            f"for d in /mnt /run; do mount -t tmpfs none $d; done; mkdir /run/sshd; cp {profile} /mnt/.bashrc"
        )
        machine.run("sh", "-ec", f"{prepare}; echo {{}} > /mnt/ray_bootstrap_config.yaml")
    for machine in machines[:2]:
        options = [f"HostKey={key}", f"AuthorizedKeysFile={key}.pub", "StrictModes=no", "PermitRootLogin=yes"]
        machine.run(shutil.which("sshd"), "-f", "/dev/null", *(f"-o{option}" for option in options))

    config = yaml.safe_load((CONFIGS / "on-premises.yaml").read_text())
    del config["docker"]
    config["provider"] |= {"head_ip": ADDRESSES["head"], "worker_ips": [ADDRESSES["gpus"]]}
    config |= {"auth": {"ssh_user": "root", "ssh_private_key": str(key)}, "min_workers": 1, "max_workers": 1}
    file = project.write("on-premises.yaml", yaml.safe_dump(config))
    laptop.run(RAY, "up", "--yes", "--no-config-cache", file)

    # As the file's first lines say.
    head, rig = machines[0], machines[2]
    token = laptop.run(RAY, "exec", file, "ray get-auth-token > /tmp/ray/token") and head.path(
        "/tmp/ray/token"
    )
    cluster.environment["RAY_AUTH_TOKEN"] = token.read_text().strip()
    rig.start(
        RAY, "start", f"--address={ADDRESSES['head']}:6379", '--resources={"rig": 1, "TPU": 0}', "--block"
    )
    monitor = head.path("/tmp/ray/session_latest").parent
    wait_for(
        lambda: len(living_nodes(head)) == 3,
        lambda: [log.read_text()[-3000:] for log in monitor.glob("session_2*/logs/monitor.*")],
    )
    for name in ("target", "proxy"):
        project.write(f"{name}.go", "")
    job = write_campaign(project, "resources = { rig = 1 }", 'workers = "auto"', 600, 0.05)
    cluster.job(
        "submit",
        "--working-dir",
        ".",
        "--",
        "weakspot",
        "run",
        "c.toml",
        "--out",
        project.path / "runs/c",
        folder=job,
    )
    assert_whole(project, 600)
    assert {call["host"] for call in starts(project, "target")} == {"rig"}
    assert "gpus" in {call["host"] for call in starts(project, "proxy")}
    laptop.run(RAY, "down", "--yes", file)
    for machine in machines[:2]:
        wait_for(lambda m=machine: "raylet" not in m.run("ps", "-eo", "comm"), "Ray to end", 60)


def test_the_autoscaler_goes_to_its_maximum_and_back(project, cluster):
    """Far more is wanted than it may start, and the rig is of no kind that it knows."""
    node = {"resources": {"CPU": 1, "TPU": 0, "object_store_memory": 2**27}, "node_config": {}}
    config = {
        "cluster_name": "fake",
        "max_workers": 3,
        "idle_timeout_minutes": 0.1,
        "provider": {
            "type": "fake_multinode",
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
            "launch_multiple": True,
            "head_node_id": (head_id := "fffffffffffffffffffffffffffffffffffffffffffffffffff00000"),
        },
        "auth": {},
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": node | {"min_workers": 0, "max_workers": 3},
        },
        **{key: [] for key in ("initialization_commands", "setup_commands", "cluster_synced_files")},
        **{f"{role}_{what}_commands": [] for role in ("head", "worker") for what in ("setup", "start_ray")},
        "file_mounts": {},
    }
    head, file = cluster.switch_on("head"), project.write("fake.yaml", yaml.safe_dump(config))
    # Ray's wheel lacks the fake provider's file of defaults.
    provider = Path(ray.__file__).with_name("autoscaler") / "_private/fake_multi_node"
    shutil.copy(file, shutil.copytree(provider, project.path / "provider") / "example.yaml")
    head.run("mount", "--bind", project.path / "provider", provider)
    fake = ["RAY_FAKE_CLUSTER=1", "RAY_enable_autoscaler_v2=1", "AUTOSCALER_UPDATE_INTERVAL_S=1"]
    fake += [f"RAY_CLOUD_INSTANCE_ID={head_id}", f"RAY_OVERRIDE_NODE_ID_FOR_TESTING={head_id}"]
    flags = ["--head", "--port=6379", "--num-cpus=0", '--resources={"TPU": 0}', "--include-dashboard=false"]
    flags += [f"--node-ip-address={ADDRESSES['head']}", f"--autoscaling-config={file}", "--block"]
    log = head.start("env", *fake, RAY, "start", *flags)
    wait_for(lambda: "runtime started" in log.read_text(), log.read_text)
    cluster.boot("rig")
    assert len(living_nodes(head)) == 2

    job = write_campaign(project, "resources = { rig = 1 }", "workers = 50")
    said = head.start(
        "weakspot", "run", "c.toml", "--address=auto", "--out", project.path / "runs/c", folder=job
    )

    def story():
        logs = Path(head.path("/tmp/ray")).glob("session_2*/logs/monitor.*")
        return said.read_text() + "".join(log.read_text()[-3000:] for log in logs)

    wait_for(lambda: len(starts(project, "proxy")) >= 3 and starts(project, "target"), story)
    assert len(living_nodes(head)) == 5
    for name in ("target", "proxy"):
        project.write(f"{name}.go", "")
    wait_for(lambda: "Report:" in said.read_text(), story)
    assert_whole(project)
    wait_for(
        lambda: len(left := living_nodes(head)) == 2 and any("rig" in node for node in left), story, pause=3
    )
