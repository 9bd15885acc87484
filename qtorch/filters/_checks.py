"""Refusing signals and state that do not fit a filter."""

from collections.abc import Mapping

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_quaternion
from qtorch._core.compat import in_jit_trace
from qtorch._kernels.filter_rules import FilterLayout, Rule, state_shapes


def checked_signals(
    owner: str, layout: FilterLayout, weight: Tensor, x: Tensor, d: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The input and the targets in the weight's dtype. ``owner`` names the filter in errors."""
    if in_jit_trace():
        raise RuntimeError(
            f"torch.jit.trace cannot record {owner}, which keeps state and "
            "branches on its samples. Call it outside the traced function"
        )

    def checked(name: str, signal: Tensor, features: int) -> Tensor:
        check_quaternion(name, signal)
        shape = signal.shape
        if len(shape) < 3 or shape[-2] != features or shape[:-3] != layout.leading:
            expected = ", ".join(str(size) for size in (*layout.leading, "T", features, 4))
            raise ValueError(f"{name} must have shape ({expected}), got {tuple(shape)}")
        if torch.func.debug_unwrap(signal).ndim > len(shape):
            raise RuntimeError(
                f"vmap cannot batch {owner}, which keeps state and branches on its "
                "samples. Build it with streams= instead"
            )
        if weight.itemsize < 4:
            raise TypeError(f"a filter's state must be float32 or float64, got {weight.dtype}")
        if signal.itemsize < 4:
            signal = signal.to(weight.dtype)
        check_alike(name, signal, "the filter", weight)
        return signal

    x = checked("x", x, layout.inputs)
    if d is not None:
        d = checked("d", d, layout.outputs)
        if d.shape[-3] != x.shape[-3]:
            raise ValueError(f"d must have as many samples as x, {x.shape[-3]}, got {d.shape[-3]}")
    return x, d


def check_state(layout: FilterLayout, rule: Rule, buffers: Mapping[str, Tensor]) -> None:
    for name, shape in state_shapes(layout, rule).items():
        if buffers[name].shape != shape:
            raise ValueError(
                f"the filter's {name} must have shape {shape} for its settings, got "
                f"{tuple(buffers[name].shape)}. To change a size, build a new filter"
            )
