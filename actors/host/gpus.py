"""Whether a system that asked for a GPU can see one. Libraries fall back to the CPU in silence."""

from __future__ import annotations

import contextlib
import glob
import os
import sys
from collections.abc import Callable
from typing import Any

DEVICE_FILES = ("/dev/nvidia[0-9]*", "/dev/kfd", "/dev/dxg", "/dev/dri/renderD*", "/dev/nvhost-gpu")
LIBRARIES: dict[str, Callable[[Any], Any]] = {
    "torch": lambda torch: torch.cuda.device_count(),
    "jax": lambda jax: jax.default_backend() != "cpu",
    "tensorflow": lambda tensorflow: tensorflow.config.list_physical_devices("GPU"),
}


def why_no_gpu() -> str | None:
    """Asks only the libraries that the system has imported itself. Only Linux shows its devices."""
    blind = []
    for name, sees_one in LIBRARIES.items():
        with contextlib.suppress(Exception):
            if sees_one(sys.modules[name]):
                return None
            blind.append(name)
    if sys.platform != "linux":
        return None
    node = os.uname().nodename
    if not any(map(glob.glob, DEVICE_FILES)):
        return f"{node} shows it none. Check NVIDIA's driver, and in a container NVIDIA_VISIBLE_DEVICES"
    if blind:
        return f"its {' and '.join(blind)} can see none on {node}. Install a build that fits the GPU's driver"
    return None
