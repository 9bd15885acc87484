"""Checks of the shapes that layers take."""

from torch import Tensor

from qtorch._core.checks import check_quaternion, check_real
from qtorch._core.numerics import widen_dtype


def check_shape(name: str, value: Tensor, *sizes: int | str) -> None:
    """Require quaternions with these leading sizes. A name matches any size, and "*" any number."""
    check_quaternion(name, value)
    shape = value.shape
    fits = len(shape) >= len(sizes) if sizes and sizes[0] == "*" else len(shape) == len(sizes) + 1
    for index, size in enumerate(sizes, -1 - len(sizes)):
        fits = fits and (isinstance(size, str) or shape[index] == size)
    if not fits:
        expected = ", ".join(str(size) for size in (*sizes, 4))
        raise ValueError(f"{name} must have shape ({expected}), got {tuple(shape)}")


def check_affine(input: Tensor, weight: Tensor | None, bias: Tensor | None, *sizes: int) -> None:
    """Require a norm's real gain ``(*sizes, 1)`` and quaternion bias ``(*sizes, 4)``, if given."""
    if weight is not None:
        _check_operand("weight", weight, input, *sizes, 1)
    if bias is not None:
        _check_operand("bias", bias, input, *sizes, 4)


def check_per_channel(
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running: tuple[Tensor, Tensor] | None = None,
    whiten: bool = False,
) -> None:
    """Check a norm's parameters and running statistics against ``(batch, channels, *, 4)``.

    The first of them says how many channels the norm has. If it is well formed and the input has
    another number, as when the batch dimension is missing, the error is about the input.
    """
    mean, variance = (None, None) if running is None else running
    channels, first = input.shape[1], True
    for name, value, entry in (
        ("weight", weight, (4, 4) if whiten else (1,)),
        ("bias", bias, (4,)),
        ("running_mean", mean, (4,)),
        ("running_var", variance, (4, 4) if whiten else ()),
    ):
        if value is None:
            continue
        if first and isinstance(value, Tensor):
            shape = value.shape
            if value.ndim and shape[0] != channels and shape[1:] == entry:
                raise ValueError(
                    f"input must have shape (batch, {shape[0]}, *, 4), as {name} has "
                    f"{shape[0]} channels, got {tuple(input.shape)}"
                )
        _check_operand(name, value, input, channels, *entry)
        first = False


def _check_operand(name: str, value: Tensor, input: Tensor, *shape: int) -> None:
    check_real(name, value)
    if value.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for an input of shape {tuple(input.shape)}, "
            f"got {tuple(value.shape)}"
        )
    if value.dtype != input.dtype and widen_dtype(value.dtype) != widen_dtype(input.dtype):
        raise TypeError(f"input must have the dtype of {name}, {value.dtype}, got {input.dtype}")
