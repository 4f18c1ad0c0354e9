"""The package as a user gets it: a wheel made from the sdist, in an environment that can't see the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest

from tests.support.project import ROOT, isolation, read_csv

PACKAGES = ("weakspot", "orchestrator", "actors", "tasks")


def call(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    said = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert said.returncode == 0, said.stdout + said.stderr
    return said.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    out = tmp_path_factory.mktemp("dist")
    build = [sys.executable, "-m", "hatchling", "build", "--directory", out, "--target"]
    call(*build, "sdist", folder=ROOT)
    with tarfile.open(next(out.glob("*.tar.gz"))) as sdist:
        sdist.extractall(out / "source", filter="data")
    call(*build, "wheel", folder=next((out / "source").iterdir()))
    return next(out.glob("*.whl"))


def test_the_wheel_holds_the_packages_files_and_no_others(wheel):
    sources = {
        str(path.relative_to(ROOT))
        for package in PACKAGES
        for path in (ROOT / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == sources


def environment_with(home, *wheels):
    """Returns its Python."""
    venv.create(home, symlinks=True)
    python = home / "bin/python"
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        "--no-index",
        *wheels,
        folder=home,
    )
    # The dependencies are borrowed. A folder named in a .pth file has its own .pth files left unread.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return python


@pytest.mark.slow
def test_a_package_of_plug_ins_passes_the_contracts_and_runs_with_no_checkout(
    wheel, project, tmp_path_factory
):
    package, home = (
        shutil.copytree(ROOT / "examples/plugin", project.path / "plugin"),
        tmp_path_factory.mktemp("venv"),
    )
    assert not [path for path in package.rglob("*.py") if "orchestrator" in path.read_text()]
    call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", folder=package)
    python = environment_with(home, wheel, *package.glob("dist/*.whl"))
    shutil.rmtree(package / "weakspot_example")  # so that only the installed copy can be found
    assert re.search(r"^\d\d passed in", call(python, "-m", "pytest", "-q", folder=package), re.MULTILINE)

    call(python, "-c", "import weakspot; weakspot.create('plugin').run()", folder=project.path)
    rows = read_csv(call(home / "bin/weakspot", "export", "runs/motor", folder=project.path))
    chosen = [row for row in rows if "upper bound" in row["why"]]
    assert [row["state"] for row in rows] == ["done"] * 15 and len(chosen) == 10
    assert sum(row["failed"] == "true" for row in chosen) > 5


@pytest.mark.slow
def test_the_readmes_command_works_from_the_wheel_beside_modules_of_our_names(
    wheel, project, tmp_path_factory
):
    python = environment_with(home := tmp_path_factory.mktemp("venv"), wheel)
    for name in ("tasks.py", "actors/__init__.py"):
        project.write(name, "raise SystemExit('a module of the user was imported')")
    where = call(
        python, "-c", "import weakspot, orchestrator; print(orchestrator.__file__)", folder=project.path
    )
    assert Path(where).is_relative_to(home)

    command = [*isolation(), home / "bin/weakspot"]
    (task,) = re.findall(r"&& weakspot run (\S+)", (ROOT / "README.md").read_text())
    small = ["--set", "proxy.runs=60", "--set", "target.runs=12", "--no-mlflow"]
    assert "Report: " in call(*command, "run", task, *small, folder=project.path)
    rows = read_csv(call(*command, "export", task, folder=project.path))
    assert [row["state"] for row in rows if row["system"] == "target"] == ["done"] * 12
    call(*command, "init", "mine", folder=project.path)
    assert "No problem found" in call(*command, "check", "mine", folder=project.path)
