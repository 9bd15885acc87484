"""Argument checks that the models share."""

from collections.abc import Sequence

from torch import Tensor, fx

from qtorch._core.checks import check_count, check_real


def check_counts(
    name: str, values: Sequence[int], minimum: int = 1, *, empty: bool = False
) -> None:
    if isinstance(values, str) or not isinstance(values, Sequence):
        raise TypeError(f"{name} must be a sequence of integers, got {values!r}")
    if not (values or empty):
        raise ValueError(f"{name} must not be empty")
    for index, value in enumerate(values):
        check_count(f"{name}[{index}]", value, minimum)


def check_images(name: str, value: Tensor, channels: int) -> None:
    if isinstance(value, fx.Proxy):  # to_real is tracing
        return
    check_real(name, value)
    if value.ndim != 4 or value.shape[1] != channels:
        raise ValueError(
            f"{name} must have shape (batch, {channels}, H, W), got {tuple(value.shape)}"
        )
