"""Where networks train. A visible GPU may be a simulator's, so one is used only if it was reserved for the driver."""

from collections.abc import Iterator
from contextlib import contextmanager

_reserved = False


def set_gpu_reserved(reserved: bool) -> None:
    global _reserved
    _reserved = reserved


def device_name() -> str:
    import torch

    return "cuda" if _reserved and torch.cuda.is_available() else "cpu"


@contextmanager
def training() -> Iterator[None]:
    """Gradients are on, whatever the caller has set. On networks this small, more threads only wait for each other."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
