"""Argument checks that the models and the ranking metrics share."""

from collections.abc import Sequence

import torch
from torch import Tensor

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
    check_real(name, value)
    if value.ndim != 4 or value.shape[1] != channels:
        raise ValueError(
            f"{name} must have shape (batch, {channels}, H, W), got {tuple(value.shape)}"
        )


def check_indices(name: str, value: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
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
