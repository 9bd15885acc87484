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
    """Regroups 4n real features as n quaternions, to pass from real layers to quaternion ones.

    No value changes. The four components move to a new last dimension. :class:`QToReal` is the
    inverse.

    Args:
        dim: the features' dimension: −1 after a real ``Linear``, 1 after a real ``Conv2d``.
        layout: ``"interleaved"`` reads each four features in a row as one quaternion. ``"blocks"``
            reads all the w components, then all the x, all the y and all the z.

    Shape:
        - input: ``(..., 4 · n, ...)``, with the features at ``dim``
        - output: ``(..., n, ..., 4)``

    Example:
        >>> qtorch.nn.QFromReal()(torch.arange(8.0))
        tensor([[0., 1., 2., 3.],
                [4., 5., 6., 7.]])
        >>> qtorch.nn.QFromReal(layout="blocks")(torch.arange(8.0))
        tensor([[0., 2., 4., 6.],
                [1., 3., 5., 7.]])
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
    """Regroups n quaternions as 4n real features, to pass from quaternion layers to real ones.

    It is the inverse of :class:`QFromReal` with the same arguments.

    Args:
        dim: the dimension that takes in the components, not counting the trailing 4: −1 before a
            real ``Linear``, 1 before a real ``Conv2d``.
        layout: ``"interleaved"`` writes each quaternion's four components in a row. ``"blocks"``
            writes all the w components, then all the x, all the y and all the z.

    Shape:
        - input: ``(..., n, ..., 4)``, with n at ``dim``
        - output: ``(..., 4 · n, ...)``

    Example:
        >>> q = torch.tensor([[1.0, 2, 3, 4], [5, 6, 7, 8]])
        >>> qtorch.nn.QToReal()(q)
        tensor([1., 2., 3., 4., 5., 6., 7., 8.])
        >>> qtorch.nn.QToReal(layout="blocks")(q)
        tensor([1., 5., 2., 6., 3., 7., 4., 8.])
    """

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        dim = leading_dim("dim", self.dim, input.ndim - 1)
        if self.layout == "blocks":
            return to_blocks(input, dim)
        return input.movedim(-1, dim + 1).flatten(dim, dim + 1)


class QModulus(nn.Module):
    """Takes each quaternion to its modulus, |q| = √(w² + x² + y² + z²).

    The result is real, so it can serve as a classifier's scores.

    Shape:
        - input: ``(*, 4)``
        - output: ``(*)``

    Example:
        >>> qtorch.nn.QModulus()(torch.tensor([[1.0, 1, 1, 1], [0, 3, 4, 0]]))
        tensor([2., 5.])
    """

    def forward(self, input: Tensor) -> Tensor:
        return basic.abs(input)


class QFromRGB(nn.Module):
    """Turns a colour image into one channel of quaternions, R i + G j + B k, with no real part.

    The image must have a floating-point dtype. :class:`QToRGB` is the inverse.

    Shape:
        - input: ``(*, 3, H, W)``
        - output: ``(*, 1, H, W, 4)``

    Example:
        >>> pixel = torch.tensor([255.0, 128, 64]).view(3, 1, 1)
        >>> qtorch.nn.QFromRGB()(pixel)
        tensor([[[[  0., 255., 128.,  64.]]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return from_rgb(input)


class QToRGB(nn.Module):
    """Turns one channel of quaternions into a colour image: the inverse of :class:`QFromRGB`.

    The i, j and k components become red, green and blue, and the real part is dropped. The result
    is a view of the input, and is not clamped to any range.

    Shape:
        - input: ``(*, 1, H, W, 4)``
        - output: ``(*, 3, H, W)``

    Example:
        >>> pixel = torch.tensor([9.0, 1, 2, 3]).view(1, 1, 1, 4)
        >>> qtorch.nn.QToRGB()(pixel).flatten()
        tensor([1., 2., 3.])
    """

    def forward(self, input: Tensor) -> Tensor:
        return to_rgb(input)
