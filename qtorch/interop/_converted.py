"""A torch layer whose weights have become quaternions, and the change each way.

The layer keeps its attributes, hooks and biases, and its class gains a :class:`Converted` base.
Each four features in a row are one quaternion, so real and quaternion tensors share their memory.
"""

import copy
import re
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor, nn

from qtorch._core.compat import ModuleWithStateMigration, own_buffers, set_buffer
from qtorch._core.dispatch import full_precision
from qtorch._core.layer import QuaternionLayer
from qtorch._core.numerics import widen
from qtorch._core.table import B_TIMES_A
from qtorch._ops.real_form import fold_window, window_form
from qtorch.interop._read_only import Sharded, read_only, refuse_write
from qtorch.nn import init

#: ``weight`` is stored as ``quaternion_weight``.
PREFIX = "quaternion_"
#: What DDP and ``torch.compile`` add to a key.
_WRAPPERS = re.compile(r"\b(module|_orig_mod)\.")


def expand(weight: Tensor) -> Tensor:
    """``(out, in, *kernel, 4)`` as the real weight ``(4 out, 4 in, *kernel)`` that acts alike."""
    with full_precision(weight.device):
        return window_form(weight, B_TIMES_A).contiguous()


def nearest(real: Tensor) -> Tensor:
    """The quaternion weight whose :func:`expand` is nearest in the Frobenius norm.

    A component appears four times in its 4×4 block, so it is the mean of those, with their signs.
    Taken as a correction to the block's first column, that mean is exact where the four agree.
    """
    first = real[:, ::4].unflatten(0, (-1, 4)).movedim(1, -1)
    with full_precision(real.device):
        return first + fold_window(real - expand(first), B_TIMES_A) / 4


class Converted(QuaternionLayer, ModuleWithStateMigration):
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

    def _exact(self, real: Tensor) -> Tensor | None:
        """The quaternions of a real weight that has their structure, to a few roundings."""
        wide = widen(real.detach())
        weight, tolerance = self._nearest(wide), 4 * torch.finfo(wide.dtype).eps
        if real.is_meta or torch.allclose(self._expand(weight), wide, tolerance, 0):
            return weight.to(real.dtype)
        return None

    def state_dict(self, *args: Any, **options: Any) -> Any:
        """With an empty placeholder for each real weight, whose shape a real layer refuses."""
        state = super().state_dict(*args, **options)
        prefix = args[1] if len(args) > 1 else options.get("prefix", "")
        like = next(self.parameters(), torch.empty(0))
        for name in self._real_names:
            state[prefix + name] = torch.empty(0, dtype=like.dtype, device=like.device)
            if prefix + PREFIX + name in state:  # last, so that it wins if the prefix is stripped
                state[prefix + PREFIX + name] = state.pop(prefix + PREFIX + name)
        return state

    def _migrate(self, state: dict[str, Any], prefix: str, unexpected: list[str]) -> None:
        for name in self._real_names:
            key, own = prefix + name, prefix + PREFIX + name
            if (real := state.pop(key, None)) is None:
                # Distributed checkpoints give a wrapper's prefix back to registered tensors only.
                bare = _WRAPPERS.sub("", key)
                unexpected[:] = [k for k in unexpected if _WRAPPERS.sub("", k) != bare]
            elif not isinstance(real, Tensor) or real.numel():
                state[own] = self._loadable(key, name, real)

    def _loadable(self, key: str, name: str, real: Any) -> Tensor:
        if not isinstance(getattr(self, PREFIX + name), nn.Parameter):
            fault = "which is pruned or parametrized"
        elif getattr(real, "shape", None) != (shape := getattr(self, name).shape):
            fault = f"whose real form has shape {tuple(shape)}"
        elif (weight := self._exact(real)) is None:
            fault = "as it has no quaternion structure"
        else:
            return weight.contiguous()
        raise RuntimeError(
            f"the real {key} cannot be loaded into {PREFIX}{name}, {fault}. "
            "Load the state dict into the real model, and then convert that"
        )

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("_real_names", ()):
            return super().__getattr__(name)
        self._check_slots()
        weight = getattr(self, PREFIX + name, None)
        if weight is None or weight.ndim < 3 or hasattr(weight, "device_mesh"):
            return torch.empty(0).as_subclass(Sharded)
        return read_only(lambda: self._expand(weight))

    def __setattr__(self, name: str, value: Any) -> None:
        self._check_not_real(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._check_not_real(name)
        super().__delattr__(name)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._check_not_real(name.removesuffix("_orig"))  # as torch's pruning calls it
        super().register_parameter(name, param)

    def _check_not_real(self, name: str) -> None:
        if name in self.__dict__.get("_real_names", ()):
            refuse_write()

    def _add_slots(self) -> None:
        """Buffers of None, where ``functional_call`` can put a state dict's placeholders."""
        for name in self._real_names:
            set_buffer(self, name, None)

    def _check_slots(self) -> None:
        for name in self._real_names:
            if (real := own_buffers(self)[name]) is not None and real.numel():
                refuse_write()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._add_slots()  # which release 0.2.0 lacked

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


def convert(layer: Any, kind: Any, weights: str | None, label: str = "") -> None:
    """In place. ``weights`` is as in ``to_quaternion``, and ``label`` names the layer in errors."""
    names = kind.weight_names(layer)

    def as_quaternions(real: Tensor) -> Any:
        if weights is None:
            if (exact := layer._exact(real)) is not None:
                return exact
            fault = "have no quaternion structure" if real.isfinite().all() else "are not finite"
            raise ValueError(
                f"the weights of {label} {fault}, so conversion would change its outputs. "
                'Pass weights="fresh" to draw new ones, for training or for loading a state dict, '
                'or weights="nearest" to take the closest ones, for fine-tuning'
            )
        wide = widen(real)
        weight = layer._nearest(wide)
        if weights == "fresh":
            weight = init.polar_(weight.contiguous(), 2.0) * wide.square().mean().sqrt()
        return weight.to(real.dtype)

    layer.__class__ = _converted_class(kind, layer.__class__)
    _replace_parameters(layer, {name: PREFIX + name for name in names}, as_quaternions)
    layer._real_names = tuple(names)
    layer._add_slots()


def restore(layer: Any) -> None:
    """The inverse of :func:`convert`, in place."""
    names, as_real = vars(layer).pop("_real_names"), layer._expand
    vars(layer).pop("channels_last", None)
    for name in names:
        delattr(layer, name)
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
    convert(twin, self.kind, "fresh")
    self.load_state_dict(twin.state_dict())
