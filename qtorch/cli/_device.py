"""The ``--device`` option."""

import re

import torch


def read_device(name: str) -> torch.device:
    """The named device, with its index. One that this machine lacks raises ``ValueError``."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = 0 if accelerator is None else torch.accelerator.device_count()
    present = ["cpu", *(f"{accelerator and accelerator.type}:{index}" for index in range(count))]
    for candidate in (name, f"{name}:0"):
        if candidate in present:
            return torch.device(candidate)
    if not re.fullmatch(r"(cuda|mps|xpu)(:\d+)?", name):
        raise ValueError(f"--device {name} names no device: give {', '.join(present)}")
    raise ValueError(
        f"--device {name} is not available: torch {torch.__version__} finds {', '.join(present)}"
    )
