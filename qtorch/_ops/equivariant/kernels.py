"""What the kernels on parts ``(positions, 4, channels)`` ask of their operands."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from qtorch._kernels.gate import Operands, kernel, numba
from qtorch._ops.fused import FusedOp, Results


def op_on_parts(
    path: str, plain: Callable[..., Results], shapes: Callable[[int, int], Sequence[Any]]
) -> FusedOp:
    """An op of parts, two more operands and one number, with its two kernels.

    Args:
        path: ``"module:function"`` of the forward kernel. The module names the op, and holds its
            ``gradients`` too.
        plain: the op in plain ops.
        shapes: from the numbers of positions and channels, to the shapes of the other two operands
            and then of the statistics.
    """
    module = path.partition(":")[0]

    def fit(parts: Tensor, others: Sequence[Tensor], count: int | None) -> bool:
        if parts.ndim != 3 or parts.shape[1] != 4:
            return False
        return [t.shape for t in others] == list(shapes(*parts.shape[::2])[:count])

    @kernel(f"equivariant_{module}", cpu=numba(f"equivariant.{path}", halves=False))
    def forward(parts: Tensor, *others: Any) -> Operands[Results]:
        return Operands(parts.numel() // 4, fit(parts, others[:2], 2), (parts, *others[:2]))

    @kernel(
        f"equivariant_{module}_gradients",
        cpu=numba(f"equivariant.{module}:gradients", halves=False),
    )
    def gradients(g: Tensor, statistics: Results, parts: Tensor, *others: Any) -> Operands[Results]:
        given = *others[:2], *statistics
        fits = g.shape == parts.shape and fit(parts, given, None)
        return Operands(parts.numel() // 4, fits, (parts, g, *given))

    return FusedOp(operands=3, plain=plain, forward=forward, gradients=gradients)
