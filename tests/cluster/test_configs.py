import shutil
import subprocess
from importlib.resources import files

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


def test_the_ray_job_is_private_and_its_folder_lasts():
    job = yaml.safe_load((CONFIGS / "rayjob.yaml").read_text())["spec"]
    cluster = job["rayClusterSpec"]
    assert (cluster["authOptions"]["mode"], cluster["headGroupSpec"]["serviceType"]) == ("token", "ClusterIP")
    (mount,) = cluster["headGroupSpec"]["template"]["spec"]["containers"][0]["volumeMounts"]
    assert f"--out {mount['mountPath']}/" in job["entrypoint"]


def test_the_shell_scripts_pass_shellcheck():
    if not shutil.which("shellcheck"):
        lacking("shellcheck is not installed")
    scripts = [CONFIGS / "slurm.sh", ROOT / ".ci/run", *ROOT.glob("examples/*/*.sh")]
    said = subprocess.run(["shellcheck", *scripts], capture_output=True, text=True)
    assert said.returncode == 0, said.stdout
