"""What the closure optimizers carry from one step to the next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(slots=True)
class SearchState:
    """Typed during a step, and between steps a plain dict, which loads with ``weights_only=True``.

    A field is stored under its name, or under the ``key`` in its metadata. Released keys never
    change. Tensors have a last dimension over the unknowns, and are never updated in place.
    """

    #: For each parameter that last moved, its place among the optimizer's, and then its shape.
    layout: list[list[int]] | None = None

    @classmethod
    def from_stored(
        cls, stored: Mapping[str, Any], like: Tensor, layout: list[list[int]] | None = None
    ) -> Self:
        """Read a stored state, less its vectors if other parameters move now."""
        values = {name: stored[key] for name, key in cls._keys().items() if key in stored}
        before = values.get("layout") or layout
        values["layout"] = layout = layout or before
        same = before == layout or sorted(before or []) == sorted(layout or [])
        fitting: dict[str, Any] = {}
        for name, value in values.items():
            if not isinstance(value, Tensor):
                fitting[name] = value
            elif same and value.shape[-1:] == like.shape:
                fitting[name] = _reordered(value.to(like.device), before, layout)
        return cls(**fitting)

    @classmethod
    def check_stored(cls, stored: Mapping[str, Any], shapes: Sequence[torch.Size]) -> None:
        """Refuse what this class did not store for parameters of these shapes."""
        keys = cls._keys()
        kinds = {keys[f.name]: str(f.type) for f in fields(cls)}
        with_rows = {keys[f.name] for f in fields(cls) if f.metadata.get("rows")}
        if unknown := sorted(stored.keys() - kinds.keys()):
            raise ValueError(f"it holds {unknown}, so it is another optimizer's")
        layout = stored.get("layout")
        if layout is not None and not isinstance(layout, list):
            raise ValueError(f"its layout must be a list, got {type(layout).__name__}")
        for index, *shape in layout or ():
            if index >= len(shapes) or list(shapes[index]) != shape:
                raise ValueError(
                    f"its parameter {index} has shape {tuple(shape)}, so it is another model's"
                )
        for key, value in stored.items():
            if "Tensor" in kinds[key]:
                if (
                    not isinstance(value, Tensor)
                    or value.ndim != 1 + (key in with_rows)
                    or not _fits(value.shape[-1], layout, shapes)
                ):
                    raise ValueError(f"its {key} is no vector over these parameters")
            elif key != "layout" and not isinstance(value, (int, float)):
                raise ValueError(f"its {key} must be a number, got {type(value).__name__}")

    @classmethod
    @cache
    def _keys(cls) -> dict[str, str]:
        """The key under which each field is stored."""
        return {member.name: member.metadata.get("key", member.name) for member in fields(cls)}

    def to_stored(self) -> dict[str, Any]:
        names = self._keys().items()
        return {key: value for name, key in names if (value := getattr(self, name)) is not None}


def _reordered(vector: Tensor, old: list[list[int]] | None, new: list[list[int]] | None) -> Tensor:
    """Quaternions come first, and release 0.2.0 counted more parameters among them."""
    if old is None or new is None or old == new:
        return vector
    parts = vector.split([math.prod(shape) for _, *shape in old], -1)
    return torch.cat([parts[old.index(entry)] for entry in new], -1)


def _fits(size: int, layout: list[list[int]] | None, shapes: Sequence[torch.Size]) -> bool:
    if layout is not None:
        return size == sum(shapes[index].numel() for index, *_ in layout)
    # Release 0.1.0 stored no layout, and any parameters may have been frozen. Bit n says whether
    # some of them have n entries together.
    totals = 1
    for shape in shapes:
        totals |= totals << shape.numel()
    return bool(totals >> size & 1)


@dataclass(slots=True)
class NewtonState(SearchState):
    steps: int = 0
    #: The objective where the last step ended.
    value: float | None = None
    #: The λ that the next full-batch step starts from.
    damping: float | None = None

    #: The last step's D, which cg updates and need not estimate afresh.
    scaling: Tensor | None = field(default=None, metadata={"key": "metric"})
    #: The largest gradient norm so far, against which cg sets its tolerance.
    largest_gradient: float = 0.0

    #: Under Gauss-Newton, how many ways to sort the residuals into samples have failed.
    failed_widths: int = 0
    #: The largest that each entry of JᵀJ's diagonal has been.
    peak_scaling: Tensor | None = None
    #: A row for each recent step, and for the gradient after it less what a constant J predicted.
    secant_steps: Tensor | None = field(default=None, metadata={"rows": True})
    secant_misses: Tensor | None = field(default=None, metadata={"rows": True})
    #: The last step, the gradient that a constant J predicts at its end, and the objective at its
    #: start.
    pending_step: Tensor | None = None
    expected_gradient: Tensor | None = None
    earlier_value: float | None = None

    #: Recent steps that started from a changed loss, less those that did not.
    changes: int = 0
    #: The number of mini-batch steps, and their λ.
    batches: int = 0
    batch_damping: float | None = None
    #: D and the gradient, averaged over batches.
    mean_scaling: Tensor | None = field(default=None, metadata={"key": "mean_metric"})
    momentum: Tensor | None = None
    #: The fading sum of past steps, and their mean slope on the batches that made them.
    trail: Tensor | None = None
    slope: float | None = None
    #: For entries in other units, their D relative to the model's mean. 1 for the others.
    units: Tensor | None = None
    #: What the parameters' dtypes have rounded away of the steps so far.
    remainder: Tensor | None = None
    #: The run's first step, until the second has shown whether the batches change.
    first_step: Tensor | None = None


@dataclass(slots=True)
class ConjugateGradientsState(SearchState):
    #: The last search's direction, and the gradient where it started.
    direction: Tensor | None = None
    gradient: Tensor | None = None
    #: That gradient's squared norm, weighted by the learning rates.
    squared_norm: float = field(default=0.0, metadata={"key": "size"})
    #: The change that the gradient predicted for the last step.
    decrease: float | None = None
    #: The largest that each entry of the gradient has been.
    peaks: Tensor | None = None
    #: Each entry's step is longer by the square of this, if some are in other units.
    stretch: Tensor | None = None
    steps: int = 0
