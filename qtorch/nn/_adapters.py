"""Into quaternions and out again, so that a mixed model is one ``nn.Sequential``."""

from torch import Tensor, nn

import qtorch.algebra._basic as basic
from qtorch._core.checks import check_option, check_quaternion, check_real, leading_dim
from qtorch.algebra._layout import from_blocks, from_rgb, to_blocks, to_rgb


class _Regrouping(nn.Module):
    def __init__(self, dim: int = -1, layout: str = "interleaved") -> None:
        super().__init__()
        check_option("layout", layout, ("interleaved", "blocks"))
        self.dim, self.layout = dim, layout

    def extra_repr(self) -> str:
        return f"dim={self.dim}, layout={self.layout!r}"


class QFromReal(_Regrouping):
    """Reads 4n real features at ``dim`` as n quaternions there, with a new trailing 4.

    Args:
        dim: the features' dimension: −1 after ``nn.Linear``, 1 after ``nn.Conv2d``.
        layout: ``"interleaved"`` takes each four in a row. ``"blocks"`` takes all w's, then all
            x's, y's and z's.
    """

    def forward(self, input: Tensor) -> Tensor:
        check_real("input", input)
        dim = leading_dim("dim", self.dim, input.ndim)
        if input.shape[dim] % 4:
            raise ValueError(
                f"the size of input at dim {self.dim}, {input.shape[dim]}, is not a multiple of 4"
            )
        if self.layout == "blocks":
            return from_blocks(input, dim)
        return input.unflatten(dim, (input.shape[dim] // 4, 4)).movedim(dim + 1, -1)


class QToReal(_Regrouping):
    """The inverse of :class:`QFromReal`. ``dim`` does not count the trailing 4."""

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        dim = leading_dim("dim", self.dim, input.ndim - 1)
        if self.layout == "blocks":
            return to_blocks(input, dim)
        return input.movedim(-1, dim + 1).flatten(dim, dim + 1)


class QModulus(nn.Module):
    """Takes ``(*, 4)`` to the moduli ``(*)``."""

    def forward(self, input: Tensor) -> Tensor:
        return basic.abs(input)


class QFromRGB(nn.Module):
    """Takes images ``(*, 3, H, W)`` to one channel of pure quaternions, ``(*, 1, H, W, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return from_rgb(input)


class QToRGB(nn.Module):
    """Takes ``(*, 1, H, W, 4)`` to images ``(*, 3, H, W)``, dropping the real part."""

    def forward(self, input: Tensor) -> Tensor:
        return to_rgb(input)
