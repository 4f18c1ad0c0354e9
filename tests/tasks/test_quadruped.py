import math
import subprocess
import sys
import tomllib
from pathlib import Path

import mujoco
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

from benchmarks.tables import make_quadruped
from tasks import quadruped
from tasks.quadruped import evaluate, gait, score, train
from tasks.quadruped.arena import Arena
from tasks.quadruped.episode import Surroundings, run_episode
from tasks.quadruped.robot import GO2, JOINTS, Physics, Robot
from tasks.quadruped.systems import TARGET_PHYSICS, Proxy, SimulatedTarget

AHEAD = {"vx": 0.3, "vy": 0.0, "wz": 0.0}
INTO_THE_CORNER = {"vx": -0.8, "vy": 0.0, "wz": 0.4}


@pytest.fixture(scope="module")
def robot():
    return Robot(GO2, Physics())


@pytest.fixture(scope="module")
def proxy():
    return Proxy()


@pytest.fixture(scope="module")
def target():
    return SimulatedTarget()


def test_the_model_has_the_go2s_mass_and_torques_and_the_target_is_heavier_and_weaker(robot):
    loaded = Robot(GO2, TARGET_PHYSICS).model
    assert robot.model.body_mass.sum() == pytest.approx(15.206, abs=0.01)
    assert loaded.body_mass.sum() == pytest.approx(17.206, abs=0.01)
    assert robot.model.actuator_forcerange[:, 1] == pytest.approx([23.7, 23.7, 45.43] * 4)
    assert loaded.actuator_forcerange == pytest.approx(0.7 * robot.model.actuator_forcerange)


def test_a_lagging_servo_follows_its_input_with_that_time_constant():
    robot = Robot(GO2, Physics(lag=0.02))
    robot.reset((0, 0, 0))
    before = robot.data.act.copy()
    robot.step(before + 0.1)
    assert robot.data.act - before == pytest.approx(0.1 * (1 - math.exp(-1)))


@given(st.floats(-0.15, 0.15), st.floats(-0.08, 0.08), st.floats(-0.32, -0.18), st.sampled_from([1, -1]))
def test_leg_angles_put_the_models_foot_where_asked(robot, x, y, z, side):
    leg, foot = "FL" if side == 1 else "FR", (x, y + side * gait.HIP_LINK, z)
    data = mujoco.MjData(robot.model)
    for part, angle in zip(("hip", "thigh", "calf"), gait.leg_angles(*foot, side), strict=True):
        data.joint(f"{leg}_{part}_joint").qpos = angle
    mujoco.mj_kinematics(robot.model, data)
    calf = robot.model.body(f"{leg}_calf")
    reached = data.geom_xpos[calf.geomadr[0] + calf.geomnum[0] - 1] - data.body(f"{leg}_hip").xpos
    assert reached == pytest.approx(foot, abs=1e-9)


@pytest.mark.slow
def test_the_policy_stays_upright_and_tracks_unseen_commands():
    output = CliRunner().invoke(evaluate.main, ["--commands", "100"]).output
    figures = dict(line.split(": ") for line in output.splitlines())
    assert float(figures["upright"].rstrip("%")) >= 95
    assert float(figures["median error"]) < 0.25


def test_the_robot_covers_the_commanded_ground_whichever_way_it_faces(robot):
    north = Surroundings(start=(0, 0, math.pi / 2))
    episode = run_episode(robot, gait.TrotPolicy.load(), np.array([0.6, 0, 0]), north)
    assert episode.poses[-1, :2] == pytest.approx([0, 2.9], abs=0.4)
    assert episode.error < 0.15


def test_a_run_depends_on_its_seed_and_not_on_earlier_runs(proxy, target):
    first = proxy(AHEAD), target(AHEAD, 1)
    proxy(INTO_THE_CORNER), target(INTO_THE_CORNER, 1)
    assert (proxy(AHEAD), target(AHEAD, 1)) == first
    assert target(AHEAD, 2) != first[1]


def test_only_the_target_stops_for_a_wall_and_only_a_failure_is_drawn(proxy, target, tmp_path, monkeypatch):
    monkeypatch.setenv("WEAKSPOT_RUN_DIR", str(tmp_path))
    assert target(AHEAD, 0)["score"] < 0.25
    assert proxy(INTO_THE_CORNER)["score"] < 0.25
    assert not list(tmp_path.iterdir())
    result = target(INTO_THE_CORNER, 0)
    assert result["stopped"]
    assert result["score"] >= 0.7
    assert imread(tmp_path / "path.png").std() > 0.05
    assert not SimulatedTarget(arena=10)(AHEAD | {"vx": 0.8}, 0)["stopped"]
    assert target(AHEAD | {"vx": 0.8}, 0)["stopped"]


@pytest.mark.parametrize("heading", np.arange(4) * math.pi / 2)
def test_the_stop_looks_in_the_direction_of_travel_at_every_wall(heading):
    pose = (1.5 + 0.9 * math.cos(heading), 1.5 + 0.9 * math.sin(heading), heading)
    stops = [Arena().too_close(pose, np.array(v)) for v in ([1.0, 0], [-1.0, 0], [0, 1.0], [0, 0.0])]
    assert stops == [True, False, False, False]


@pytest.fixture
def own_policies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("empty.json").write_text("{}")
    Path("mine.py").write_text(
        "class Stand:\n"
        "    def reset(self): self.pose = [0, 0.8, -1.6] * 4\n"
        "    def __call__(self, observation): return self.pose\n"
        "def collapse(observation): return [0, 1.5, -2.7] * 4\n"
        "def short(observation): return [0.0] * 8\n"
        "def nan(observation): return [float('nan')] * 12\n"
    )


@pytest.mark.parametrize(("name", "fell"), [("Stand", False), ("collapse", True)])
def test_a_users_policy_that_goes_nowhere_scores_the_whole_command(own_policies, name, fell):
    result = Proxy(policy=f"mine.py:{name}")(AHEAD)
    assert result.pop("kind", None) == ("fell" if fell else None)
    assert result == {"score": pytest.approx(0.3, abs=0.03), "stopped": False, "fell": fell}


def test_a_failure_has_the_kind_of_its_cause(own_policies):
    fast = {"vx": 1.0, "vy": 0.0, "wz": 0.0}
    assert Proxy(policy="mine.py:Stand")(fast)["kind"] == "poor_tracking"
    assert SimulatedTarget()(fast, seed=0)["kind"] == "stopped"
    assert "kind" not in Proxy()(fast)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "mine.py:short"}, "12 finite joint angles"),
        ({"policy": "mine.py:nan"}, "12 finite joint angles"),
        ({"policy": "mine.py:absent"}, "no function or class named absent"),
        ({"policy": "absent.py:walk"}, "absent.py is not in"),
        ({"policy": "net.onnx"}, "FILE.py:NAME or FILE.json"),
        ({"policy": "empty.json"}, "cannot read weights from empty.json"),
        ({"mjcf": "absent.xml"}, "absent.xml: no such file"),
        ({"mjcf": "mine.py"}, "cannot use the MJCF mine.py"),
        ({"payload": -1}, "payload must be a number, 0 or more"),
        ({"torque": 0}, "above 0"),
        ({"frction": 1}, "unknown option frction.*friction"),
        ({"arena": 1}, "at least 1.6"),
    ],
)
def test_bad_options_are_explained(own_policies, options, message):
    with pytest.raises(ValueError, match=message):
        SimulatedTarget(**options)(AHEAD, 0)


def edited_model(folder, *replacements):
    text = GO2.read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    (folder / "robot.xml").write_text(text)
    return str(folder / "robot.xml")


def test_another_mjcf_keeps_its_own_ground_and_torque_limits(tmp_path, proxy):
    motors = "".join(f'<motor joint="{name}" gear="2" ctrlrange="-10 10"/>' for name in reversed(JOINTS))
    mjcf = edited_model(
        tmp_path,
        ("</worldbody>", '<geom type="plane" size="0 0 1" conaffinity="1"/></worldbody>'),
        ("</mujoco>", f"<actuator>{motors}</actuator><keyframe><key name='home'/></keyframe></mujoco>"),
    )
    model = Robot(mjcf, Physics()).model
    assert list(model.actuator_forcerange[:, 1]) == [20] * 12
    assert list(model.geom_type).count(mujoco.mjtGeom.mjGEOM_PLANE) == 1
    assert Proxy(mjcf=mjcf)(AHEAD)["score"] == pytest.approx(proxy(AHEAD)["score"], abs=0.03)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("RR_calf_joint", "knee4"), "no joint named RR_calf_joint"),
        (("<freejoint/>", ""), "free joint"),
        ((' actuatorfrcrange="-23.7 23.7"', ""), "FL_hip_joint has no torque limit"),
    ],
)
def test_an_unfit_mjcf_is_explained(tmp_path, edit, message):
    with pytest.raises(ValueError, match=message):
        Proxy(mjcf=edited_model(tmp_path, edit))


def test_a_simulation_that_blows_up_is_an_error_and_not_a_score(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes a log here
    with pytest.raises(RuntimeError, match="unstable"):
        Proxy(kp=1e14, kd=0, torque=1e14, mjcf=edited_model(tmp_path, ("23.7", "1e9"), ("45.43", "1e9")))(
            AHEAD
        )


def test_an_input_that_mujoco_replaces_with_zero_is_an_error_and_not_a_score(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wild.py").write_text("def policy(observation):\n    return [1e12] * 12")
    with pytest.raises(RuntimeError, match="unstable"):
        Proxy(policy="wild.py:policy")(AHEAD)


def test_the_shipped_weights_beat_the_bare_gait_generator(robot):
    commands = score.random_commands(np.random.default_rng(5), 6)
    learned, bare = gait.TrotPolicy.load().weights, np.zeros(gait.WEIGHT_COUNT)
    assert train.loss(robot, learned, commands) < 0.6 * train.loss(robot, bare, commands)


@pytest.mark.slow
def test_the_training_command_writes_weights_that_the_policy_option_takes(tmp_path):
    out = tmp_path / "mine.json"
    command = [sys.executable, "-m", "tasks.quadruped.train", "--generations", "1", "-o", out]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    assert gait.TrotPolicy.load(out).weights.any()
    assert Proxy(policy=str(out))(AHEAD) != Proxy()(AHEAD)


def test_the_table_resumes_after_a_torn_row_and_matches_the_shipped_one(tmp_path):
    table = tmp_path / "table.csv"
    CliRunner().invoke(make_quadruped.main, ["-o", str(table), "--rows", "2"], catch_exceptions=False)
    table.write_text(table.read_text()[:-3])
    result = CliRunner().invoke(make_quadruped.main, ["-o", str(table), "--rows", "4"])
    assert "correlation over 4 commands" in result.output
    shipped = np.loadtxt(make_quadruped.TABLE, delimiter=",", skiprows=1)
    assert shipped.shape == (2000, 6)
    assert table.read_text().startswith("id,vx,vy,wz,proxy,target\n")
    # Contact dynamics magnify the rounding differences between processors.
    assert np.loadtxt(table, delimiter=",", skiprows=1) == pytest.approx(shipped[:4], abs=0.03)


@pytest.mark.parametrize("path", [quadruped.campaign, quadruped.hardware, quadruped.sport])
def test_the_campaign_files_agree_with_the_code(path):
    campaign = tomllib.loads(path.read_text())
    assert campaign["failure"]["above"] == score.FAILURE_ERROR
    assert [campaign["space"][axis]["low"] for axis in score.AXES] == list(score.COMMAND_LOW)
    assert [campaign["space"][axis]["high"] for axis in score.AXES] == list(score.COMMAND_HIGH)


def test_a_real_robot_waits_for_approval_and_is_never_run_again_unasked():
    target = tomllib.loads(quadruped.sport.read_text())["target"]
    assert target["confirm"]
    assert target["timeout"] > score.EPISODE_SECONDS
    assert not target.get("repeatable")
