import json
import os
import re
import shutil
import subprocess
from importlib.resources import files
from unittest import mock

import pytest
import yaml

from tests.support.project import ROOT, lacking

CONFIGS = ROOT / "cluster_configs"


@pytest.mark.parametrize("name", ["aws", "gcp", "on-premises"])
def test_a_launcher_file_fits_rays_schema_and_is_private(name):
    from ray.autoscaler._private.util import prepare_config, validate_config

    if "auth_mode" not in (files("ray.autoscaler") / "ray-schema.json").read_text():
        lacking("this Ray's launcher has no auth_mode")
    config = prepare_config(yaml.safe_load((CONFIGS / f"{name}.yaml").read_text()))
    validate_config(config)
    assert (
        config["auth_mode"] == "token"
        and "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    )


def launcher_file(name):
    return yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())


def image_environment():
    lines = re.findall(r"^ENV (.*)", (CONFIGS / "Dockerfile").read_text(), re.MULTILINE)
    return " ".join(lines).split()


@pytest.mark.parametrize("name", ["aws", "gcp", "on-premises"])
def test_the_launcher_mounts_the_token_where_the_images_user_looks_and_shows_it_the_gpus(name):
    """Ray's own code writes the `docker run`. Only the machine's answers are made up."""
    from ray.autoscaler._private import command_runner

    answers = {
        "Config.Env": json.dumps(image_environment()),
        "Runtimes": "nvidia-container-runtime",
        "command -v": "docker",
    }
    commands = []

    def machine(command, *_, **__):
        commands.append(command)
        return next((answer for asked, answer in answers.items() if asked in command), "").encode()

    with mock.patch.object(
        command_runner, "SSHCommandRunner", return_value=mock.Mock(run=machine, cluster_name="c")
    ):
        runner = command_runner.DockerCommandRunner(launcher_file(name)["docker"])
    runner.run_init(as_head=True, file_mounts={"~/.ray/auth_token": "token"}, sync_run_yet=True)
    (start,) = [command for command in commands if command.startswith("docker run")]
    assert ":/home/ray/.ray/auth_token " in start and "--runtime=nvidia" in start
    assert {"NVIDIA_VISIBLE_DEVICES=all", "RAY_memory_monitor_refresh_ms=0"} <= set(image_environment())


@pytest.mark.parametrize("name", ["aws", "gcp", "on-premises"])
def test_the_head_is_not_left_with_the_launchers_one_thread(name, tmp_path):
    from ray.autoscaler._private.command_runner import _with_interactive

    (tmp_path / "ray").write_text('#!/bin/sh\necho "threads $OMP_NUM_THREADS"')
    (tmp_path / "ray").chmod(0o755)
    start = launcher_file(name)["head_start_ray_commands"][-1].replace("ray start", "./ray start")
    command = " ".join(_with_interactive(start))
    said = subprocess.run(
        command,
        shell=True,
        cwd=tmp_path,
        env={"HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        start_new_session=True,
    )
    assert f"threads {os.cpu_count()}" in said.stdout


def test_the_head_of_your_own_machines_is_given_a_key_to_the_workers():
    from ray.autoscaler._private.commands import _set_up_config_for_head_node

    provider = mock.Mock(prepare_for_head_node=lambda config: config)
    config = launcher_file("on-premises") | {"file_mounts": {}}
    _set_up_config_for_head_node(config, provider, False, False)[1].close()
    assert "~/ray_bootstrap_key.pem" in config["file_mounts"]


def test_aws_does_not_fall_back_to_rays_old_image():
    nodes = launcher_file("aws")["available_node_types"].values()
    assert {node["node_config"]["ImageId"] for node in nodes} == {"CHANGE-ME"}


def test_slurm_keeps_the_allocation_when_a_node_fails_and_starts_ray_without_its_memory_monitor(tmp_path):
    for program in ("ray", "srun", "weakspot"):
        (tmp_path / program).write_text(
            f'#!/bin/sh\necho "{program} $* monitor=$RAY_memory_monitor_refresh_ms"'
        )
        (tmp_path / program).chmod(0o755)
    slurm = {
        "SLURM_JOB_ID": "7",
        "SLURM_CPUS_PER_TASK": "16",
        "SLURM_JOB_NUM_NODES": "3",
        "SLURMD_NODENAME": "n0",
    }
    environment = {**os.environ, **slurm, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    script = CONFIGS / "slurm.sh"
    lines = subprocess.check_output(["bash", script, "c.toml"], env=environment, text=True).splitlines()
    said = {line.split()[0]: line.split() for line in lines}
    assert all(said[program][-1] == "monitor=0" for program in ("ray", "srun"))
    assert "--no-kill" in said["srun"][: said["srun"].index("ray")]
    assert "#SBATCH --no-kill" in script.read_text().partition("\nset ")[0]


def test_the_ray_job_is_private_and_its_folder_lasts():
    job = yaml.safe_load((CONFIGS / "rayjob.yaml").read_text())["spec"]
    cluster = job["rayClusterSpec"]
    assert (cluster["authOptions"]["mode"], cluster["headGroupSpec"]["serviceType"]) == ("token", "ClusterIP")
    assert cluster["autoscalerOptions"]["version"] == "v2"
    (mount,) = cluster["headGroupSpec"]["template"]["spec"]["containers"][0]["volumeMounts"]
    assert f"--out {mount['mountPath']}/" in job["entrypoint"]


def test_the_shell_scripts_pass_shellcheck():
    if not shutil.which("shellcheck"):
        lacking("shellcheck is not installed")
    scripts = [CONFIGS / "slurm.sh", ROOT / ".ci/run", *ROOT.glob("examples/*/*.sh")]
    said = subprocess.run(["shellcheck", *scripts], capture_output=True, text=True)
    assert said.returncode == 0, said.stdout
