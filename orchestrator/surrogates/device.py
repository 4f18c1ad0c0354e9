"""Where networks train. A visible GPU may be a simulator's, so one is used only if it was reserved for the driver."""

_reserved = False


def set_gpu_reserved(reserved: bool) -> None:
    global _reserved
    _reserved = reserved


def device_name() -> str:
    import torch

    return "cuda" if _reserved and torch.cuda.is_available() else "cpu"
