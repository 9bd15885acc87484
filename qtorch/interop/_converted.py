"""A torch layer whose weights have become quaternions, and the change each way.

The layer keeps its attributes, hooks and biases, and its class gains a :class:`Converted` base.
Each four features in a row are one quaternion, so real and quaternion tensors share their memory.
"""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor, nn

from qtorch._core.compat import QuaternionModule
from qtorch._core.numerics import widen
from qtorch._core.table import B_TIMES_A
from qtorch._ops.real_form import fold_window, window_form
from qtorch.interop._read_only import REFUSAL, read_only
from qtorch.nn import init

#: ``weight`` is stored as ``quaternion_weight``, so neither kind of layer loads the other's state.
PREFIX = "quaternion_"


def expand(weight: Tensor) -> Tensor:
    """``(out, in, *kernel, 4)`` as the real weight ``(4 out, 4 in, *kernel)`` that acts alike."""
    return window_form(weight, B_TIMES_A).contiguous()


def nearest(real: Tensor) -> Tensor:
    """The quaternion weight whose :func:`expand` is nearest in the Frobenius norm.

    A component appears four times in its 4×4 block, so it is the mean of those, with their signs.
    """
    return fold_window(real, B_TIMES_A) / 4


class Converted(QuaternionModule):
    """What each kind of converted layer supplies, and how its real weights are read."""

    kind: ClassVar[type["Converted"]]
    real_class: ClassVar[type[nn.Module]]
    _size_names: ClassVar[tuple[str, ...]]
    _real_names: tuple[str, ...]

    @classmethod
    def sizes(cls, layer: Any) -> dict[str, int]:
        """The real layer's sizes that 4 must divide, by name."""
        return {name: getattr(layer, name) for name in cls._size_names}

    @staticmethod
    def weight_names(layer: Any) -> list[str]:
        return ["weight"]

    def _expand(self, weight: Tensor) -> Tensor:
        return expand(weight)

    def _nearest(self, real: Tensor) -> Tensor:
        return nearest(real)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_real_names", ()):
            return read_only(self._expand(getattr(self, PREFIX + name)))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_real_names", ()):
            raise AttributeError(REFUSAL)
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return blank, (self.kind, self.real_class), self.__getstate__()

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError("TorchScript cannot compile a converted layer. Script to_real(model)")

    def __repr__(self) -> str:
        text = super().__repr__()  # which some classes start with a fixed name
        return text if text.startswith(type(self).__name__) else f"Quaternion{text}"


@cache
def _converted_class(kind: type, real_class: type) -> Any:
    members: dict[str, Any] = {"kind": kind, "real_class": real_class, "__module__": __name__}
    if hasattr(real_class, "reset_parameters"):
        members["reset_parameters"] = _reset_parameters
    return type(f"Quaternion{real_class.__name__}", (kind, real_class), members)


def blank(kind: type, real_class: type) -> Converted:
    """What unpickling fills in. Stored models name this function and the kinds."""
    return object.__new__(_converted_class(kind, real_class))


def convert(layer: Any, kind: Any, fresh: bool) -> None:
    """In place. Fresh weights have the root mean square of those that they replace."""
    names = kind.weight_names(layer)

    def as_quaternions(real: Tensor) -> Tensor:
        real, dtype = widen(real), real.dtype
        weight = layer._nearest(real)
        if fresh:
            weight = init.polar_(weight, 2.0) * real.square().mean().sqrt()
        return weight.to(dtype)

    layer.__class__ = _converted_class(kind, layer.__class__)
    _replace_parameters(layer, {name: PREFIX + name for name in names}, as_quaternions)
    layer._real_names = tuple(names)


def restore(layer: Any) -> None:
    """The inverse of :func:`convert`, in place."""
    names, as_real = vars(layer).pop("_real_names"), layer._expand
    vars(layer).pop("channels_last", None)
    layer.__class__ = layer.real_class
    _replace_parameters(layer, {PREFIX + name: name for name in names}, as_real)


@torch.no_grad()
def _replace_parameters(
    layer: nn.Module, renamed: dict[str, str], change: Callable[[Tensor], Tensor]
) -> None:
    # All are registered again, to keep their order.
    for name, value in list(layer.named_parameters(recurse=False, remove_duplicate=False)):
        delattr(layer, name)
        if name in renamed:
            # contiguous() would let a kernel of size 1 keep its channels-last strides.
            changed = change(value).clone(memory_format=torch.contiguous_format)
            value = nn.Parameter(changed, value.requires_grad)
        layer.register_parameter(renamed.get(name, name), value)
    layer.to()  # makes a recurrent layer rebuild its list of weights


def _reset_parameters(self: Any) -> None:
    """Fresh weights, at the scale at which the real layer starts."""
    twin = copy.deepcopy(self)
    restore(twin)
    twin.reset_parameters()
    convert(twin, self.kind, fresh=True)
    self.load_state_dict(twin.state_dict())
