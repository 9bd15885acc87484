"""Argument checks. Each error names the argument, what came and what was expected."""

from collections.abc import Collection, Sequence
from numbers import Integral

import torch
from torch import Tensor


def _not_a_tensor(name: str, value: object) -> TypeError:
    traced = isinstance(value, torch.fx.Proxy)
    advice = ". For torch.fx, trace qtorch.interop.to_real(model)" if traced else ""
    return TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}{advice}")


def check_real(name: str, value: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise _not_a_tensor(name, value)
    if not value.is_floating_point():
        raise TypeError(f"{name} must have a real floating-point dtype, got {value.dtype}")


def check_trailing(name: str, value: Tensor, *sizes: int) -> None:
    check_real(name, value)
    if value.shape[-len(sizes) :] != sizes:
        expected = ", ".join(str(size) for size in sizes)
        raise ValueError(f"{name} must have shape (..., {expected}), got {tuple(value.shape)}")


def check_quaternion(name: str, value: Tensor) -> None:
    check_real(name, value)
    if value.ndim == 0 or value.shape[-1] != 4:
        advice = ". qtorch.pure makes quaternions of vectors" if value.shape[-1:] == (3,) else ""
        raise ValueError(
            f"{name} must have a last dimension of 4 (w, x, y, z), "
            f"got shape {tuple(value.shape)}{advice}"
        )


def check_matrix(name: str, value: Tensor, *, square: bool = False) -> None:
    check_quaternion(name, value)
    if value.ndim < 3 or (square and value.shape[-3] != value.shape[-2]):
        kind, rows = ("square ", "n") if square else ("", "m")
        raise ValueError(
            f"{name} must be a {kind}quaternion matrix (..., {rows}, n, 4), "
            f"got shape {tuple(value.shape)}"
        )


def check_indices(name: str, value: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise _not_a_tensor(name, value)
    if value.dtype not in (torch.int32, torch.int64):
        raise TypeError(f"{name} must be int32 or int64 indices, got {value.dtype}")


def check_below(name: str, indices: Tensor, count: int) -> None:
    """Require indices in [0, count). It reads them, so it waits for their device."""
    outside = indices[(indices < 0) | (indices >= count)]
    if len(outside):
        raise IndexError(f"{name} must be in [0, {count - 1}], got {int(outside[0])}")


def check_triples(triples: Tensor) -> None:
    check_indices("triples", triples)
    if triples.shape[-1:] != (3,):
        raise ValueError(
            "triples must have a last dimension of 3 (head, relation, tail), "
            f"got shape {tuple(triples.shape)}"
        )


def check_alike(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    """Require one dtype and one device."""
    if value.dtype != other.dtype:
        raise TypeError(
            f"{name} must have the dtype of {other_name}, {other.dtype}, got {value.dtype}"
        )
    if value.device != other.device:
        raise ValueError(
            f"{name} must be on the device of {other_name}, {other.device}, got {value.device}"
        )


def check_broadcast(
    name: str, shape: Sequence[int], other_name: str, other_shape: Sequence[int]
) -> None:
    for dim in range(-min(len(shape), len(other_shape)), 0):
        size, other_size = shape[dim], other_shape[dim]
        if size != other_size and size != 1 and other_size != 1:
            raise ValueError(
                f"the leading dimensions of {name} and {other_name} must broadcast, "
                f"got {tuple(shape)} and {tuple(other_shape)}"
            )


def check_option(name: str, value: object, options: Collection[object]) -> None:
    if isinstance(value, Tensor) or value not in options:
        expected = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {expected}, got {value!r}")


def check_count(name: str, value: int, minimum: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, Integral, torch.SymInt)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")


def check_range(name: str, value: float, low: float, high: float, ends: str = "[)") -> None:
    """Require a number in an interval, whose brackets are ``ends``. NaN lies in none."""
    # The compiler's symbolic floats pass for floats, but cannot be asked for an attribute.
    number = isinstance(value, (int, float)) or hasattr(value, "__float__")
    if isinstance(value, (str, bool)) or not number:
        raise TypeError(f"{name} must be a number, got {value!r}")
    above = value >= low if ends[0] == "[" else value > low
    below = value <= high if ends[1] == "]" else value < high
    if not (above and below):
        raise ValueError(f"{name} must be in {ends[0]}{low}, {high}{ends[1]}, got {value}")


def leading_dim(name: str, dim: int, count: int) -> int:
    """Resolve an index among ``count`` dimensions to a non-negative one."""
    if not isinstance(dim, (int, Integral, torch.SymInt, Tensor)):
        raise TypeError(f"{name} must be one integer, got {dim!r}")
    if not -count <= dim < count:
        raise IndexError(f"{name} must be in [{-count}, {count - 1}], got {dim}")
    return dim % count
