"""Checks of the shapes that layers take."""

from torch import Tensor

from qtorch._core.checks import check_quaternion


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
