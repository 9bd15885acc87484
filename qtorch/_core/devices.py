"""Where float64 arithmetic happens for a device that has none, such as Apple's GPUs."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

_CPU = torch.device("cpu")
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def has_float64(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda", "meta") or _computes_in_float64(device)


def float64_device(device: torch.device) -> torch.device:
    """The device itself if it has float64, and else the CPU."""
    return device if has_float64(device) else _CPU


def as_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64. It moves first, as its own device may be unable to cast it."""
    return tensor.to(float64_device(tensor.device)).double()


def factorizing(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a factorisation on the CPU if the device lacks float64, and so complex ones too."""

    @wraps(function)
    def placed(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        devices = [t.device for t in (*args, *kwargs.values()) if isinstance(t, Tensor)]
        if not devices or has_float64(devices[0]) or len(set(devices)) > 1:
            return function(*args, **kwargs)
        options = {name: _moved(value, _CPU) for name, value in kwargs.items()}
        return _moved(function(*_moved(args, _CPU), **options), devices[0])

    return placed


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_moved(part, device) for part in value)
    return value.to(device) if isinstance(value, Tensor) else value


@cache
def _computes_in_float64(device: torch.device) -> bool:
    try:
        torch.ones(1, dtype=torch.float64, device=device).sqrt()
    except (TypeError, RuntimeError):
        return False
    return True
