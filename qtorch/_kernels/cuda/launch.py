"""Compiling a kernel once, and then starting it at little cost."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from qtorch._core.interrupts import interrupts_held
from qtorch._kernels import trust

#: With no limit given, NVIDIA's assembler spills a few registers of some kernels, above all in
#: float64, in order to fit more programs at once.
ALL_REGISTERS = {} if torch.version.hip else {"maxnreg": 255}

#: For sums of products across threads. Fused with its addition, a product leaves each thread's copy
#: of the sum rounded differently, and they then race to store it.
SAME_SUMS = {"enable_fp_fusion": False}

#: Takes the operands of :func:`prepare`: tensors at multiples of 16 bytes, floats and Nones.
Launch = Callable[..., None]

_binaries: dict[Any, Any] = {}


def prepare(
    kernel: Any, programs: int, operands: Sequence[Any], *sizes: Any, **constants: Any
) -> Launch:
    """Bind a kernel whose parameters are the operands, the sizes and then the constants.

    Args:
        kernel: the Triton function.
        programs: how many to start.
        operands: what changes from one launch to the next. The first is a tensor, which gives the
            device. A dtype may stand for any later one.
        sizes: numbers, or tuples of them, that every launch passes.
        constants: those of the kernel, and the compiler's options.
    """
    device = operands[0].device
    kinds = tuple(0.0 if isinstance(o, float) else getattr(o, "dtype", o) for o in operands)
    if kinds[0] == torch.float64:
        constants |= ALL_REGISTERS
    binary = kernel, device, (*kinds, *_unremarkable(sizes)), tuple(constants.items())
    trust.note_binary(binary)
    if not isinstance(kernel, triton.JITFunction):  # Triton's interpreter
        return lambda *operands: kernel[programs,](*operands, *sizes, **constants)
    if (compiled := _binaries.get(binary)) is None:
        with interrupts_held(), torch.cuda.device_of(operands[0]):
            compiled = kernel.warmup(*binary[2], grid=(1,), **constants)
            compiled[1, 1, 1]  # loads it onto the device
        _binaries[binary] = compiled
    fixed = *sizes, *(constants[name] for name in kernel.arg_names[len(binary[2]) :])
    return _launcher(compiled, programs, device.index or 0, kinds, fixed)


def _unremarkable(sizes: Any) -> Any:
    """Triton compiles anew for an integer that is 1 or a multiple of 16, so it is shown none."""
    if isinstance(sizes, tuple):
        return tuple(map(_unremarkable, sizes))
    return 0.0 if isinstance(sizes, float) else 3


def _launcher(
    compiled: Any, programs: int, index: int, kinds: Sequence[Any], fixed: Sequence[Any]
) -> Launch:
    """Calls the binary as Inductor does, which takes a seventh of the time of ``kernel[grid]``."""
    run, handles = (
        compiled.run.__call__,
        (compiled.function, compiled.packed_metadata, None, None, None),
    )
    driver = triton.runtime.driver.active
    stream, current = driver.get_current_stream, driver.get_current_device
    first = 4 + len(handles)  # after the grid and the stream
    tensors = [place for place, kind in enumerate(kinds, first) if isinstance(kind, torch.dtype)]

    def launch(*operands: Any) -> None:
        values: list[Any] = [programs, 1, 1, stream(index), *handles, *operands, *fixed]
        for place in tensors:
            values[place] = values[place].data_ptr()
        run(*values)

    def launch_there(*operands: Tensor) -> None:
        if current() == index:
            return launch(*operands)
        with torch.cuda.device(index):
            return launch(*operands)

    return launch_there if torch.cuda.device_count() > 1 else launch
