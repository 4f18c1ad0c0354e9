"""The paper's own set-up: SimplerEnv's Google robot with RT-1-X or Octo. It has never been run with them."""

import os
from typing import Any

import numpy as np

from .imaging import DirtyCamera, expose, keep_strip
from .kinds import failure_kind

CAMERA = "overhead_camera"
ORIENTATIONS = {"horizontal": "lr_switch", "vertical": "laid_vertically", "standing": "upright"}
MODELS = {
    "blue_can": "opened_pepsi_can",
    "green_can": "opened_sprite_can",
    "orange_can": "opened_fanta_can",
    "slim_can": "opened_redbull_can",
    "bottle": "blue_plastic_bottle",
    "apple": "apple",
    "orange": "orange",
    "sponge": "sponge",
}


def _share_the_gpu(megabytes: int) -> None:
    """As SimplerEnv's own script does. Left alone, TensorFlow and JAX each take nearly all of a GPU's memory."""
    os.environ["DISPLAY"] = ""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    import tensorflow as tf

    for gpu in tf.config.list_physical_devices("GPU"):
        if not tf.config.get_logical_device_configuration(
            gpu
        ):  # after an exception, we are built a second time
            limit = tf.config.LogicalDeviceConfiguration(memory_limit=megabytes)
            tf.config.set_logical_device_configuration(gpu, [limit])


def _load_model(policy: str, checkpoint: str) -> Any:
    if policy == "rt1":
        from simpler_env.policies.rt1.rt1_model import RT1Inference

        return RT1Inference(saved_model_path=checkpoint, policy_setup="google_robot")
    if policy == "octo":
        from simpler_env.policies.octo.octo_model import OctoInference

        return OctoInference(model_type=checkpoint, policy_setup="google_robot", init_rng=0)
    raise ValueError(f"options.policy is 'rt1' or 'octo', not {policy!r}")


class SimplerEnv:
    def __init__(self, policy: str, checkpoint: str, degraded: bool, tf_memory_limit: int = 3072) -> None:
        _share_the_gpu(tf_memory_limit)
        import simpler_env

        self._policy = policy
        self._model, self._degraded = _load_model(policy, checkpoint), degraded
        # A reset may choose a distractor only if the environment was made with one.
        self._env = simpler_env.make(
            "google_robot_pick_coke_can", obs_mode="rgbd", distractor_model_ids=["apple"]
        )

    def __call__(self, scenario: dict[str, Any], seed: int) -> dict[str, bool | str]:
        observation, dirt = self._begin(scenario, seed), DirtyCamera(seed)
        instruction = self._env.unwrapped.get_language_instruction()
        self._model.reset(instruction)
        if (
            self._policy == "octo"
        ):  # its `reset` keeps the random key, so a run would depend on those before it
            import jax

            self._model.rng = jax.random.PRNGKey(seed)
        frames, grasps, success, over = [], [], False, False
        while not over:
            image = expose(observation["image"][CAMERA]["rgb"], scenario["brightness"], scenario["contrast"])
            frames.append(dirt(image) if self._degraded else image)
            _, action = self._model.step(frames[-1], instruction)
            motion = np.concatenate([action["world_vector"], action["rot_axangle"], action["gripper"]])
            observation, _, success, truncated, info = self._env.step(motion)
            grasps.append(info["is_grasped"])
            over = truncated or action["terminate_episode"][0] > 0
        if success:
            return {"missed": False}
        keep_strip(frames)
        return {"missed": True, "kind": failure_kind(grasps)}

    def _begin(self, scenario: dict[str, Any], seed: int) -> dict[str, Any]:
        from sapien.core import Pose

        model, half = MODELS[scenario["distractor"]], scenario["distractor_yaw"] / 2
        # The models lie on their sides, so each is stood up about x, then turned about z.
        turn = np.array([np.cos(half), np.cos(half), np.sin(half), np.sin(half)]) / np.sqrt(2)
        place = {"init_xy": [scenario["distractor_x"], scenario["distractor_y"]], "init_rot_quat": turn}
        can = {
            "init_xy": [scenario["can_x"], scenario["can_y"]],
            "orientation": ORIENTATIONS[scenario["orientation"]],
        }
        options = {
            "obj_init_options": can,
            "distractor_model_ids": [model],
            "distractor_obj_init_options": {model: place},
        }
        self._env.reset(seed=seed, options=options)
        # Naming a distractor builds the scene and its cameras anew, so the shift never adds up.
        mounted = self._env.unwrapped._cameras[CAMERA]
        shift = Pose([scenario["camera_x"], scenario["camera_y"], 0])
        mounted.camera.set_local_pose(mounted.actor.pose.inv() * shift * mounted.camera.get_pose())
        return dict(self._env.get_wrapper_attr("observation")(self._env.unwrapped.get_obs()))

    def close(self) -> None:
        self._env.close()
