"""The kernels of the equivariant layers, on maps stored by parts: ``(positions, 4, channels)``."""

from collections.abc import Sequence

from torch import Tensor

from qtorch._kernels.gate import Backend, Operands, kernel

_Tensors = tuple[Tensor, ...]


def _backend(function: str) -> Backend:
    return Backend(f"cpu.equivariant.{function}", 2**9)


@kernel(cpu=_backend("product:add_product"))
def equivariant_product(x: Tensor, p: Tensor, q: Tensor, floor: float) -> Operands[_Tensors]:
    """x + p q / √(floor + |p|² + |q|²)."""
    return _operands([x, p, q])


@kernel(cpu=_backend("product:gradients"))
def equivariant_product_gradients(
    g: Tensor, statistics: Sequence[Tensor], x: Tensor, p: Tensor, q: Tensor, floor: float
) -> Operands[_Tensors]:
    """The gradients of x, p and q, the last two stored component by component."""
    return _operands([x, p, q, g])


@kernel(cpu=_backend("gate:activate"))
def equivariant_gate(parts: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Operands[_Tensors]:
    """The output, and the sigmoids ``(positions, channels)``."""
    return _operands([parts], per_channel=[weight, bias])


@kernel(cpu=_backend("gate:gradients"))
def equivariant_gate_gradients(
    g: Tensor, statistics: Sequence[Tensor], parts: Tensor, weight: Tensor, bias: Tensor, eps: float
) -> Operands[_Tensors]:
    """The gradients of the three operands."""
    return _operands([parts, g], per_channel=[weight, bias], per_quaternion=statistics)


@kernel(cpu=_backend("norm:normalize"))
def equivariant_norm(parts: Tensor, gain: Tensor, shift: Tensor, eps: float) -> Operands[_Tensors]:
    """The output, the real parts' mean and variance, and the vector components' mean square."""
    return _operands([parts], per_component=[gain, shift])


@kernel(cpu=_backend("norm:gradients"))
def equivariant_norm_gradients(
    g: Tensor, statistics: Sequence[Tensor], parts: Tensor, gain: Tensor, shift: Tensor, eps: float
) -> Operands[_Tensors]:
    """The gradients of the three operands."""
    return _operands([parts, g], per_channel=statistics, per_component=[gain, shift])


def _operands(
    maps: Sequence[Tensor],
    per_channel: Sequence[Tensor] = (),
    per_component: Sequence[Tensor] = (),
    per_quaternion: Sequence[Tensor] = (),
) -> Operands[_Tensors]:
    shape = maps[0].shape
    groups = maps, per_channel, per_component, per_quaternion
    shapes = shape, shape[2:], shape[1:], shape[::2]
    fit = len(shape) == 3 and shape[1] == 4
    fit = fit and all(t.shape == s for group, s in zip(groups, shapes, strict=True) for t in group)
    return Operands(maps[0].numel() // 4, fit, [t for group in groups for t in group])
