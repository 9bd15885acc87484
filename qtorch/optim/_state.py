"""What the closure optimizers carry from one step to the next."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

from torch import Tensor


@dataclass(slots=True)
class SearchState:
    """Typed during a step, and between steps a plain dict, which loads with ``weights_only=True``.

    A field is stored under its name, or under the ``key`` in its metadata. Released keys never
    change. Tensors have one entry for each moving parameter, and are never updated in place.
    """

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], like: Tensor) -> Self:
        """Read a stored state, less any vectors that no longer fit the moving parameters."""
        values = {f.name: stored[_key(f)] for f in fields(cls) if _key(f) in stored}
        return cls(
            **{
                name: value.to(like.device) if isinstance(value, Tensor) else value
                for name, value in values.items()
                if not isinstance(value, Tensor) or value.shape == like.shape
            }
        )

    def to_stored(self) -> dict[str, Any]:
        values = {_key(f): getattr(self, f.name) for f in fields(self)}
        return {key: value for key, value in values.items() if value is not None}


def _key(member: Field[Any]) -> str:
    return member.metadata.get("key", member.name)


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

    #: Recent steps that started from a changed loss, less those that did not.
    changes: int = 0
    #: The very first step, until the second has had the chance to take it back.
    first_step: Tensor | None = None
    #: The number of mini-batch steps, and their λ.
    batches: int = 0
    batch_damping: float | None = None
    #: D and the gradient, averaged over batches.
    mean_scaling: Tensor | None = field(default=None, metadata={"key": "mean_metric"})
    momentum: Tensor | None = None
    #: The fading sum of past steps, and their mean slope on the batches that made them.
    trail: Tensor | None = None
    slope: float | None = None


@dataclass(slots=True)
class ConjugateGradientsState(SearchState):
    #: The last search's direction, and the gradient where it started.
    direction: Tensor | None = None
    gradient: Tensor | None = None
    #: That gradient's squared norm, weighted by the learning rates.
    squared_norm: float = field(default=0.0, metadata={"key": "size"})
    #: The change that the gradient predicted for the last step.
    decrease: float | None = None
