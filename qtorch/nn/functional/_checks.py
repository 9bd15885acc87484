"""Checks of the shapes that layers take."""

from torch import Tensor

from qtorch._core.checks import check_quaternion


def check_shape(name: str, value: Tensor, *sizes: int | str) -> None:
    """Require quaternions with these leading sizes. A name matches any size, and "*" any number."""
    check_quaternion(name, value)
    shape, open_ended = value.shape, sizes[:1] == ("*",)
    fixed = sizes[1:] if open_ended else sizes
    extra = len(shape) - 1 - len(fixed)
    fits = extra == 0 or (open_ended and extra > 0)
    for index, size in enumerate(fixed, extra):
        fits = fits and (isinstance(size, str) or shape[index] == size)
    if not fits:
        expected = ", ".join(str(size) for size in (*sizes, 4))
        raise ValueError(f"{name} must have shape ({expected}), got {tuple(shape)}")
