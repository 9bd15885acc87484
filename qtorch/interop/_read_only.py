"""The tensor that a converted layer hands out in place of its real weight."""

import warnings
import weakref
from collections.abc import Callable
from typing import Any, NoReturn

from torch import Tensor, nn

from qtorch._core.compat import change_detector
from qtorch._core.dispatch import is_plain

REFUSAL = (
    "a converted layer computes its real weight from its quaternion one, so a change to the real "
    "one would be lost. Make the change before to_quaternion or after to_real. Or make it to the "
    "parameter whose name starts with quaternion_, by qtorch.nn.init or qtorch.nn.utils"
)
_AUGMENTED = ("add", "sub", "mul", "truediv", "pow")


class ReadOnly(Tensor):
    """Refuses the writes of initialisers, adapters' merges and the like. Ops give plain tensors."""

    __torch_function__ = vars(nn.Parameter)["__torch_function__"]

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise RuntimeError(REFUSAL)

    def detach(self) -> Tensor:
        return read_only(super().detach())

    def __getitem__(self, index: Any) -> Tensor:
        part = super().__getitem__(index)
        shares = part.untyped_storage() is self.untyped_storage()
        return read_only(part) if shares else part

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.as_subclass(Tensor).__deepcopy__(memo)

    data: Any = property(detach, _refuse)
    requires_grad: Any = property(lambda self: super().requires_grad, _refuse)


for _name in (
    *(name for name in dir(Tensor) if name.endswith("_") and not name.startswith("_")),
    *(f"__i{name}__" for name in _AUGMENTED),
    *("__setitem__", "register_hook", "retain_grad"),
):
    setattr(ReadOnly, _name, ReadOnly._refuse)


def read_only(tensor: Tensor) -> Tensor:
    if not is_plain(tensor):
        return tensor
    guarded = tensor.as_subclass(ReadOnly)
    if not tensor.is_inference():
        # No method sees a write by out=, which nn.init.eye_ makes, so look afterwards.
        weakref.finalize(guarded, _warn_if, change_detector(tensor))
    return guarded


def _warn_if(changed: Callable[[], bool]) -> None:
    if changed():
        warnings.warn(REFUSAL, stacklevel=3)
