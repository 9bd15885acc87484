"""What the functions on feature maps share."""

from collections.abc import Callable

from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.checks import check_quaternion
from qtorch._core.inductor_patch import mend_stride_comparison
from qtorch._ops.feature_maps import as_quaternion, as_real


def check_map(input: Tensor, spatial: int, channels: int | None = None) -> bool:
    """Check a feature map, and say whether it has a batch dimension."""
    check_quaternion("input", input)
    if is_compiling():  # patch Inductor here, as convolutions, pooling and padding all call this
        mend_stride_comparison()
    batched = input.ndim == spatial + 3
    if not (batched or input.ndim == spatial + 2) or (
        channels is not None and input.shape[-spatial - 2] != channels
    ):
        extent = ("L", "H, W", "D, H, W")[spatial - 1]
        sizes = f"{'channels' if channels is None else channels}, {extent}, 4"
        raise ValueError(
            f"input must have shape (batch, {sizes}) or ({sizes}), got {tuple(input.shape)}"
        )
    return batched


def componentwise(operation: Callable[[Tensor], Tensor], input: Tensor, spatial: int) -> Tensor:
    """Apply one of torch's per-channel spatial operations to each component."""
    if check_map(input, spatial):
        return as_quaternion(operation(as_real(input)))
    return as_quaternion(operation(as_real(input.unsqueeze(0)))).squeeze(0)
