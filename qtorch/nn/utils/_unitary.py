"""Weights that stay unitary."""

from torch import Tensor, nn
from torch.nn.utils import parametrize

from qtorch._core.checks import check_quaternion
from qtorch._core.parameters import holds_quaternions
from qtorch.nn._linear import QRotationLinear, QWidelyLinear
from qtorch.nn._orthonormal import orthonormalized
from qtorch.nn.utils._checks import AnyModule, check_parametrizable, named_tensor


def unitary(module: AnyModule, name: str = "weight") -> AnyModule:
    """Keep a weight unitary during training: its columns, or rows if fewer, stay orthonormal.

    This is :func:`torch.nn.utils.parametrizations.orthogonal` for quaternions. With Wᴴ the
    conjugate transpose of the weight W, it keeps Wᴴ W = I, so that W preserves lengths, or W Wᴴ = I
    if W has more columns than rows. A convolution has one matrix ``(out, in · kernel)`` for each of
    its groups.

    W is the factor Q of the QR decomposition of an unconstrained matrix, which is what the
    optimizer trains. So any optimizer works, and weight decay and weight averaging leave W unitary.
    A weight that is already unitary keeps its value, both now and when one is assigned later.

    Each use of the weight takes a decomposition, which on a GPU waits for the device. To share one
    among several calls, make them inside :func:`torch.nn.utils.parametrize.cached`.

    Args:
        module: the layer, which is changed in place.
        name: the name of its weight, of shape ``(out, in, *kernel, 4)``.

    Returns:
        The same module.

    Raises:
        TypeError: if the weight is real, or the layer is a :class:`~qtorch.nn.QWidelyLinear` or a
            :class:`~qtorch.nn.QRotationLinear`, where a unitary weight would not preserve lengths.

    Example:
        >>> layer = qtorch.nn.utils.unitary(qtorch.nn.QLinear(3, 5, bias=False))
        >>> x = torch.randn(3, 4)
        >>> torch.allclose(layer(x).norm(), x.norm())
        True
    """
    weight = named_tensor(module, name)
    if not holds_quaternions(module, name, weight):
        raise TypeError(
            f"{name} of {type(module).__name__} is real. "
            "Use torch.nn.utils.parametrizations.orthogonal for it"
        )
    if isinstance(module, (QWidelyLinear, QRotationLinear)):
        raise TypeError(
            f"{type(module).__name__} is not a product with a quaternion matrix, so a unitary "
            "weight would not preserve lengths. Use QLinear"
        )
    check_parametrizable(module, name, weight)
    groups, transposed = getattr(module, "groups", 1), getattr(module, "transposed", False)
    parametrize.register_parametrization(module, name, _Unitary(weight.shape, groups, transposed))
    return module


class _Unitary(nn.Module):
    def __init__(self, shape: tuple[int, ...], groups: int, transposed: bool) -> None:
        super().__init__()
        self.shape, self.groups, self.transposed = tuple(shape), groups, transposed

    def forward(self, free: Tensor) -> Tensor:
        outputs = 2 if self.transposed else 1
        blocks = free.unflatten(0, (self.groups, -1)).movedim(outputs, 1)
        unitary = orthonormalized(blocks.flatten(2, -2)).reshape(blocks.shape)
        return unitary.movedim(1, outputs).reshape(free.shape).to(free.dtype).contiguous()

    def right_inverse(self, weight: Tensor) -> Tensor:
        check_quaternion("the weight", weight)
        if weight.shape != self.shape:
            raise ValueError(f"the weight must have shape {self.shape}, got {tuple(weight.shape)}")
        return self.forward(weight.detach())
