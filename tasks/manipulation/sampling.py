"""Random scenarios in ManiSkill2's own environment: images to train on.

ENV/bin/python -m tasks.manipulation.sampling images.npz
"""

import sys
import tomllib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from . import campaign, layout
from .systems import PROXY_LOOK, make_scene

IMAGES = 1200
TRAINING_SEED = 1


def scenarios(seed: int) -> Iterator[dict[str, Any]]:
    rng, space = np.random.default_rng(seed), tomllib.loads(campaign.read_text())["space"]
    while True:
        s: dict[str, Any] = {
            n: str(rng.choice(p["choices"])) if "choices" in p else rng.uniform(p["low"], p["high"])
            for n, p in space.items()
        }
        if np.hypot(s["can_x"] - s["distractor_x"], s["can_y"] - s["distractor_y"]) >= 0.125:
            yield s


def images(path: str) -> None:
    """Of the proxy alone, each with the true places of the can and the marker."""
    scene, pictures, orientations, places = make_scene(PROXY_LOOK), [], [], []
    for scenario in islice(scenarios(TRAINING_SEED), IMAGES):
        scene.begin(scenario, 0, afresh=False)
        pictures.append(scene.photograph())
        orientations.append(layout.ORIENTATIONS.index(scenario["orientation"]))
        places.append(
            [layout.project(point, scene.camera_position) for point in (scene.can.pose.p, layout.MARKER)]
        )
    np.savez(path, images=pictures, orientations=orientations, places=places)
    scene.close()


if __name__ == "__main__":
    images(sys.argv[1])
