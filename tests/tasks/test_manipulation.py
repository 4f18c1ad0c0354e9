import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from tasks.manipulation import layout, prepare
from tasks.manipulation.imaging import DirtyCamera, expose
from tasks.manipulation.locator import WEIGHTS, Locator
from tasks.manipulation.simpler_env_system import SimplerEnv
from tasks.manipulation.systems import Proxy, make_scene
from tasks.manipulation.train import network
from tests.support.project import ROOT, lacking

BLIND = """
import importlib
class Blind(importlib.import_module("_weakspot_manipulation.policy").LocateAndGrasp):
    def __call__(self, image, instruction):
        return super().__call__(image * 0, instruction)
"""
SMALL = ["--set", "target.runs=16", "--set", "proxy.runs=24", "--no-mlflow"]


@pytest.fixture
def maniskill():
    if not Path(prepare.DEFAULT, "bin/python").expanduser().exists():
        lacking("run `weakspot prepare manipulation`")


@pytest.mark.slow
def test_a_small_campaign_in_the_real_simulator(project, maniskill):
    project.start("run", "manipulation", "--out", "runs/c", *SMALL).end()
    target, proxy = project.rows(), project.rows("proxy")
    assert [row["state"] for row in target + proxy] == ["done"] * 40
    assert np.mean([row["failed"] == "false" for row in proxy if row["batch"] == "0"]) >= 0.7
    for row in target:
        assert Path("runs/c", row["files"], "frames.jpg").exists() == (row["failed"] == "true")


@pytest.mark.slow
def test_with_a_blacked_out_camera_the_policy_fails_and_the_report_shows_it(project, maniskill):
    project.write("blind.py", BLIND)
    settings = ["target.options.policy=blind.py:Blind", "target.runs=6", "proxy.runs=1"]
    flags = [f"--set={setting}" for setting in settings]
    project.cli("run", "manipulation", "--out", "runs/c", "--no-mlflow", *flags, without_ray=True)
    assert [row["failed"] for row in project.rows()] == ["true"] * 6
    assert "data:image/" in Path("runs/c/report.html").read_text()


def test_a_missing_environment_names_its_cure(project):
    assert "weakspot prepare manipulation" in project.refused(
        "run", "manipulation", "--set", "target.interpreter=no/python"
    )
    assert "is no Python environment" in project.refused("prepare", "manipulation", "-o", ".")


def test_the_error_the_manual_and_ci_name_the_same_system_libraries(monkeypatch):
    monkeypatch.setitem(sys.modules, "tasks.manipulation.scene", None)
    with pytest.raises(RuntimeError) as error:
        make_scene({})
    (manual,) = re.findall(r"apt-get install (.*)", (ROOT / "docs/tasks/manipulation.md").read_text())
    for text in (str(error.value), (ROOT / ".ci/run").read_text()):
        assert set(re.findall(r"\blib[\w.-]+", text)) == set(manual.split())


def test_the_numpy_network_is_the_one_that_was_trained():
    model, image = network(), np.random.default_rng(0).integers(256, size=(128, 128, 3), dtype=np.uint8)
    with np.load(WEIGHTS) as file:
        names = {f"{2 * int(key[1])}.{'weight' if key[0] == 'w' else 'bias'}": key for key in file}
        model.load_state_dict({name: torch.tensor(file[key]) for name, key in names.items()})
    expected = model(torch.tensor(image).permute(2, 0, 1) / 255 - 0.5).detach().permute(1, 2, 0)
    assert Locator().maps(image) == pytest.approx(expected.numpy(), abs=1e-2)


def test_a_projected_point_is_found_again_from_a_shifted_camera():
    camera, point = layout.CAMERA + np.array([0.02, -0.01, 0]), np.array([-0.41, 0.33, 0.026])
    assert camera + layout.offset_from_camera(layout.project(point, camera), 0.026) == pytest.approx(point)


def test_exposure_and_dirt():
    image = np.repeat(np.array([[100, 200]], np.uint8), 3).reshape(1, 2, 3)
    assert expose(image, 0.5, 1.2)[0, :, 0].tolist() == [45, 105]
    white = np.full((128, 128, 3), 255, np.uint8)
    first, again, other = (DirtyCamera(seed)(white) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any() and first[54, 38].max() < 150


@pytest.mark.parametrize("success", [True, False])
def test_the_simpler_env_adapter_against_a_stand_in(monkeypatch, success):
    """SimplerEnv needs a GPU, so this checks only what the adapter passes on and reads back."""
    seen = {"image": {"overhead_camera": {"rgb": np.full((8, 10, 3), 100, np.uint8)}}}
    env, model = mock.MagicMock(), mock.Mock()
    env.get_wrapper_attr("observation").return_value = seen
    env.step.side_effect = [
        (seen, 0, False, False, {"is_grasped": True}),
        (seen, 0, success, True, {"is_grasped": success}),
    ]
    action = {"world_vector": [1, 2, 3], "rot_axangle": [4, 5, 6], "gripper": [7], "terminate_episode": [0]}
    model.step.return_value = None, action
    monkeypatch.setitem(sys.modules, "simpler_env", SimpleNamespace(make=lambda *_, **__: env))
    monkeypatch.setitem(
        sys.modules, "simpler_env.policies.rt1.rt1_model", SimpleNamespace(RT1Inference=lambda **_: model)
    )
    monkeypatch.setitem(
        sys.modules, "simpler_env.policies.octo.octo_model", SimpleNamespace(OctoInference=lambda **_: model)
    )
    monkeypatch.setitem(sys.modules, "sapien.core", mock.MagicMock())
    monkeypatch.setitem(
        sys.modules, "jax", SimpleNamespace(random=SimpleNamespace(PRNGKey=lambda seed: ("key", seed)))
    )
    config = mock.Mock(LogicalDeviceConfiguration=dict, list_physical_devices=lambda kind: ["gpu"])
    config.get_logical_device_configuration.return_value = None
    monkeypatch.setitem(sys.modules, "tensorflow", SimpleNamespace(config=config))
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    numbers = dict.fromkeys(
        ["can_x", "camera_x", "camera_y", "distractor_x", "distractor_y", "distractor_yaw"], 0.0
    )
    scenario = numbers | {
        "can_y": 0.3,
        "brightness": 0.7,
        "contrast": 1,
        "orientation": "standing",
        "distractor": "bottle",
    }
    expected = {"missed": False} if success else {"missed": True, "kind": "lost_grip"}
    assert SimplerEnv("rt1" if success else "octo", "weights", degraded=False)(scenario, 5) == expected
    assert (model.rng == ("key", 5)) != success
    assert (os.environ["DISPLAY"], os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]) == ("", "false")
    config.set_logical_device_configuration.assert_called_once_with("gpu", [{"memory_limit": 3072}])
    options = env.reset.call_args.kwargs["options"]
    assert options["obj_init_options"] == {"init_xy": [0.0, 0.3], "orientation": "upright"}
    assert (
        options["distractor_model_ids"]
        == list(options["distractor_obj_init_options"])
        == ["blue_plastic_bottle"]
    )
    assert (model.step.call_args.args[0] == 70).all() and env.step.call_args.args[0].tolist() == [
        1,
        2,
        3,
        4,
        5,
        6,
        7,
    ]


@pytest.mark.parametrize(
    ("grasps", "kind"),
    [
        ([], "no_grasp"),
        ([0, 0, 0], "no_grasp"),
        ([0, 1, 0], "lost_grip"),
        ([0, 1, 1], "not_lifted"),
        ([0, 1, 2], None),
    ],
)
def test_a_failure_says_how_the_grasp_went(monkeypatch, grasps, kind):
    """In each step of the stand-in scene, 1 is a grasp and 2 is a lift."""
    scene = mock.Mock()
    scene.photograph.return_value = np.zeros((4, 4, 3), np.uint8)
    scene.act.side_effect = [{"grasped": step > 0, "success": step > 1} for step in grasps]
    policy = mock.Mock(side_effect=[*[np.zeros(7)] * len(grasps), None])
    monkeypatch.setattr("tasks.manipulation.systems.make_scene", lambda look: scene)
    monkeypatch.setattr("tasks.manipulation.systems.load_policy", lambda *_: policy)
    result = Proxy()({"brightness": 1, "contrast": 1}, seed=0)
    assert result.pop("kind", None) == kind
    assert result == {"missed": kind is not None, "grasped": any(grasps)}
