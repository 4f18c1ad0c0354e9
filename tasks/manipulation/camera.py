"""Draws a SAPIEN scene's collision shapes with MuJoCo's renderer, which needs no GPU. SAPIEN 2's own needs one.

SAPIEN 2.2.2 rejects Mesa 22.3's CPU Vulkan driver. MuJoCo draws on every machine, also one with a GPU, so that the
policy sees the kind of image that it was trained on.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import layout
from .layout import Floats, Image

Colour = tuple[float, float, float]


def _numbers(values: Any) -> str:
    return " ".join(f"{value:.5g}" for value in np.ravel(values))


class Camera:
    def __init__(self, actors: Sequence[tuple[Any, Colour]], table: Colour, light: Colour) -> None:
        os.environ.setdefault("MUJOCO_GL", "osmesa")
        import mujoco

        self._meshes: list[str] = []
        bodies = [
            f'<body mocap="true">{"".join(self._geom(shape, colour) for shape in actor.get_collision_shapes())}</body>'
            for actor, colour in actors
        ]
        right, down, _ = layout.CAMERA_AXES
        self._mujoco = mujoco
        self._model = mujoco.MjModel.from_xml_string(f"""
            <mujoco>
              <statistic extent="1" center="{_numbers(layout.CAMERA_AIM)}"/>
              <visual>
                <headlight ambient="0.4 0.4 0.4" diffuse="0 0 0" specular="0 0 0"/>
                <quality shadowsize="512"/>
                <global offwidth="{layout.PIXELS}" offheight="{layout.PIXELS}"/>
              </visual>
              <default><geom contype="0" conaffinity="0"/></default>
              <asset>{"".join(self._meshes)}</asset>
              <worldbody>
                <light directional="true" pos="0.1 -0.3 1" dir="-0.4 0.5 -1" diffuse="{_numbers(light)}"/>
                <camera xyaxes="{_numbers([right, -down])}" fovy="{np.degrees(layout.FIELD_OF_VIEW)}"/>
                <geom type="plane" size="2 2 4" rgba="{_numbers(table)} 1"/>
                <geom type="cylinder" size="0.018 0.0005" pos="{_numbers(layout.MARKER)}" rgba="0.05 0.05 0.05 1"/>
                {"".join(bodies)}
              </worldbody>
            </mujoco>""")
        self._data = mujoco.MjData(self._model)
        self._renderer = mujoco.Renderer(self._model, layout.PIXELS, layout.PIXELS)

    def _geom(self, shape: Any, colour: Colour) -> str:
        geometry, pose = shape.geometry, shape.get_local_pose()
        if shape.type == "convex_mesh":
            name = f"mesh{len(self._meshes)}"
            self._meshes.append(
                f'<mesh name="{name}" vertex="{_numbers(geometry.vertices * geometry.scale)}"/>'
            )
            form = f'type="mesh" mesh="{name}"'
        else:
            form = (
                f'type="{shape.type}" '
                f'size="{_numbers(geometry.half_lengths if shape.type == "box" else geometry.radius)}"'
            )
        return (
            f'<geom {form} pos="{_numbers(pose.p)}" quat="{_numbers(pose.q)}" rgba="{_numbers(colour)} 1"/>'
        )

    def photograph(self, actors: Sequence[Any], position: Floats) -> Image:
        self._model.cam_pos[0] = position
        self._data.mocap_pos[:] = [actor.pose.p for actor in actors]
        self._data.mocap_quat[:] = [actor.pose.q for actor in actors]
        self._mujoco.mj_forward(self._model, self._data)
        self._renderer.update_scene(self._data, 0)
        return np.asarray(self._renderer.render())

    def close(self) -> None:
        self._renderer.close()
