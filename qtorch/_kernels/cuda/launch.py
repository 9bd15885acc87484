"""Starting a kernel."""

from typing import Any

import torch

#: With no limit given, NVIDIA's assembler spills a few registers of some kernels, above all in
#: float64, in order to fit more programs at once.
ALL_REGISTERS = {} if torch.version.hip else {"maxnreg": 255}


def launch(kernel: Any, programs: int, *arguments: Any, **options: Any) -> None:
    """Launch on the device of the first argument. Triton would take the current device."""
    first = arguments[0]
    if first.dtype == torch.float64:
        options |= ALL_REGISTERS
    with torch.cuda.device_of(first):
        kernel[programs,](*arguments, **options)
