"""The tensor that a converted layer hands out in place of its real weight."""

from typing import Any, NoReturn

from torch import Tensor, nn

from qtorch._core.dispatch import is_plain

REFUSAL = (
    "a converted layer computes its real weight from its quaternion one, so a change to the real "
    "one would be lost. Make the change before to_quaternion or after to_real, or make it to the "
    "layer's parameter whose name starts with quaternion_"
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


for _name in (
    *(name for name in dir(Tensor) if name.endswith("_") and not name.startswith("_")),
    *(f"__i{name}__" for name in _AUGMENTED),
    "__setitem__",
):
    setattr(ReadOnly, _name, ReadOnly._refuse)


def read_only(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(ReadOnly) if is_plain(tensor) else tensor
