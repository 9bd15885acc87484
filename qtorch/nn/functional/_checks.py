"""Checks of the shapes that layers take."""

from torch import Tensor

from qtorch._core.checks import check_quaternion, check_real


def check_shape(name: str, value: Tensor, *sizes: int | str) -> None:
    """Require quaternions with these leading sizes. A name matches any size, and "*" any number."""
    check_real(name, value)
    shape, count = value.shape, len(sizes)
    fits = len(shape) >= count if count and sizes[0] == "*" else len(shape) == count + 1
    fits = fits and shape[-1] == 4
    for index, size in enumerate(sizes, -1 - count):
        fits = fits and (type(size) is str or shape[index] == size)
    if not fits:
        check_quaternion(name, value)
        expected = ", ".join(str(size) for size in (*sizes, 4))
        raise ValueError(f"{name} must have shape ({expected}), got {tuple(shape)}")
