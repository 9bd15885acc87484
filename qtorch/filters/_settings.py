"""A filter's numeric settings, each of which may be a number, a tensor or perhaps ``"auto"``."""

import math

from torch import Tensor, nn

from qtorch._core.checks import check_range
from qtorch._core.devices import as_float64
from qtorch._core.dispatch import is_intercepted, tracks_derivatives

#: ``eps="auto"`` is this share of the recent peak of ‖x‖². With much less, the weights would fit
#: the targets' noise in each pause of the input.
AUTO_EPS = 1e-3


def checked_setting(
    name: str,
    value: float | Tensor | str,
    high: float = math.inf,
    ends: str = "[)",
    *,
    auto: bool = False,
) -> float | Tensor | str:
    """Check a setting between 0 and ``high``. A tensor stays one if it may carry a derivative."""
    if auto and isinstance(value, str):
        if value != "auto":
            raise TypeError(f"{name} must be a number or 'auto', got {value!r}")
        return value
    if not isinstance(value, Tensor):
        check_range(name, value, 0, high, ends)  # type: ignore[arg-type]
        return float(value)
    if value.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(value.shape)}")
    if value.is_meta:
        return value
    check_range(name, value.item(), 0, high, ends)
    learnable = isinstance(value, nn.Parameter) or value.requires_grad
    return value if learnable or _may_be_differentiated(value) else float(value)


def read_setting(value: float | Tensor | str, auto: float | None = None) -> float | Tensor:
    """A float, which a kernel can take, or a float64 scalar where a derivative may be wanted."""
    if type(value) is float:
        return value
    if isinstance(value, Tensor):
        return (
            as_float64(value.reshape(())) if _may_be_differentiated(value) else float(value.item())
        )
    return auto if auto is not None and value == "auto" else float(value)


def setting_as_float(value: float | Tensor) -> float:
    return value.item() if isinstance(value, Tensor) else value


def _may_be_differentiated(value: Tensor) -> bool:
    return tracks_derivatives(value) or is_intercepted()
