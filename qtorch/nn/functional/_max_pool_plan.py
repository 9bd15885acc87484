"""How max pooling is run: its windows, its indices, and a plan for each layout."""

from typing import Any

from torch import Tensor

from qtorch._kernels.plans import Plans
from qtorch._ops.fused import Planned
from qtorch._ops.max_pool import max_pool as pool_by_modulus
from qtorch.nn.functional._geometry import Size
from qtorch.nn.functional._layout import check_map


def max_pool(
    spatial: int,
    input: Tensor,
    kernel_size: Size,
    stride: Size | None,
    padding: Size,
    dilation: Size,
    ceil_mode: bool,
    return_indices: bool,
) -> Any:
    # As one tuple they are quicker to look up. 2.0 equals 2, so the size's type goes with them.
    options = spatial, kernel_size, stride, padding, dilation, ceil_mode, type(kernel_size)
    if not return_indices and (planned := _PLANS.find(input, options)) is not None:
        return planned(input)[0]
    return _pick_largest(input, spatial, return_indices, *_windows(*options[:-1]))


def _windows(spatial: int, size: Any, stride: Any, *others: Any) -> tuple[Any, ...]:
    (padding, dilation, ceil_mode), sizes = others, _as_sizes(size, spatial)
    steps = sizes if stride is None else _as_sizes(stride, spatial) or sizes
    return False, sizes, steps, _as_sizes(padding, spatial), _as_sizes(dilation, spatial), ceil_mode


def _plan(input: Tensor, options: Any) -> Planned | None:
    batched = check_map(input, options[0])
    return pool_by_modulus.plan(input, *_windows(*options[:-1])) if batched else None


_PLANS = Plans(_plan)


def adaptive_max_pool(spatial: int, input: Tensor, output_size: Any, return_indices: bool) -> Any:
    check_map(input, spatial)
    counts = _as_sizes(output_size, spatial)
    sizes = tuple(
        input.shape[dim] if count is None else count
        for dim, count in enumerate(counts, -1 - len(counts))
    )
    return _pick_largest(input, spatial, return_indices, True, sizes, (1,), (0,), (1,), False)


def _pick_largest(input: Tensor, spatial: int, return_indices: bool, *windows: Any) -> Any:
    """``windows`` are: adaptive or not, sizes, stride, padding, dilation and ``ceil_mode``."""
    batched = check_map(input, spatial)
    output, places = pool_by_modulus(input if batched else input.unsqueeze(0), *windows)
    if not return_indices:
        return output if batched else output.squeeze(0)
    indices = places.movedim(-1, 1)
    if input.is_contiguous():  # as in torch, the indices follow the input's memory layout
        indices = indices.contiguous()
    return (output, indices) if batched else (output.squeeze(0), indices.squeeze(0))


def _as_sizes(size: Any, spatial: int) -> tuple[Any, ...]:
    """One size for each spatial dimension, unchecked: torch's pooling refuses bad ones."""
    sizes = tuple(size) if isinstance(size, (tuple, list)) else (size,)
    return sizes * spatial if len(sizes) == 1 else sizes
