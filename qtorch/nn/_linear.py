"""Dense layers."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option
from qtorch.nn import functional
from qtorch.nn._base import Device, WeightedLayer
from qtorch.nn.functional._linear import LINEAR_ALGORITHMS


class _Dense(WeightedLayer):
    #: The dimensions that the weight has in front of (out, in, 4).
    _leading_shape: tuple[int, ...] = ()

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_count("in_features", in_features)
        check_count("out_features", out_features)
        shape = (*self._leading_shape, out_features, in_features)
        fan_in = in_features * math.prod(self._leading_shape)
        super().__init__(shape, out_features, fan_in, bias, device, dtype)
        self.in_features, self.out_features = in_features, out_features
        self.reset_parameters()

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{sizes}, bias={self.bias is not None}"


class QLinear(_Dense):
    """A dense layer whose weights are quaternions: the twin of :class:`torch.nn.Linear`.

    Each weight multiplies its input from the left, by the Hamilton product ⊗::

        y[o] = Σ_i weight[o, i] ⊗ x[i] + bias[o]

    It has a quarter of the weights of a real layer of the same width.

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        bias: whether to learn a bias.
        device: where the parameters live.
        dtype: their dtype.
        algorithm: ``"auto"`` chooses by shape among ``"eight"`` real products for large work,
            ``"expand_input"`` for few rows, and ``"expand_weight"`` for small layers.

    Shape:
        - input: ``(*, in_features, 4)``
        - output: ``(*, out_features, 4)``
        - ``weight``: ``(out_features, in_features, 4)``; ``bias``: ``(out_features, 4)``

    Example:
        >>> layer = qtorch.nn.QLinear(3, 5)
        >>> layer(torch.randn(2, 3, 4)).shape
        torch.Size([2, 5, 4])
        >>> layer.weight.numel(), torch.nn.Linear(12, 20).weight.numel()
        (60, 240)
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        algorithm: str = "auto",
    ) -> None:
        check_option("algorithm", algorithm, LINEAR_ALGORITHMS)
        super().__init__(in_features, out_features, bias, device, dtype)
        self.algorithm = algorithm

    def forward(self, input: Tensor) -> Tensor:
        return functional.linear(input, self.weight, self.bias, algorithm=self.algorithm)


class QWidelyLinear(_Dense):
    """A dense layer that acts on its input and on the input's three involutions.

    The involution x^μ = μ x μ⁻¹ negates the two imaginary components other than μ, and x^1 is x.
    With one weight matrix for each μ in 1, i, j, k::

        y[o] = Σ_μ Σ_n weight[μ, o, n] ⊗ x[n]^μ + bias[o]

    Every real-linear map has this form in exactly one way, so the layer has as many weights as a
    real one of the same width. It suits signals whose components differ in power or are correlated,
    for which a :class:`QLinear` can be too narrow a model.

    Args:
        in_features, out_features, bias, device, dtype: as in :class:`QLinear`.

    Shape:
        - input: ``(*, in_features, 4)``
        - output: ``(*, out_features, 4)``
        - ``weight``: ``(4, out_features, in_features, 4)``, μ first
        - ``bias``: ``(out_features, 4)``

    Example:
        No :class:`QLinear` conjugates its input, but the conjugate is (−x + x^i + x^j + x^k) / 2:

        >>> layer = qtorch.nn.QWidelyLinear(1, 1)
        >>> layer.weight.data[:] = 0
        >>> layer.weight.data[:, 0, 0, 0] = torch.tensor([-0.5, 0.5, 0.5, 0.5])
        >>> layer(torch.tensor([[1.0, 2, 3, 4]])).detach()
        tensor([[ 1., -2., -3., -4.]])
    """

    _leading_shape = (4,)
    _weight_is_a_stack = True

    def forward(self, input: Tensor) -> Tensor:
        return functional.widely_linear(input, self.weight, self.bias)


class QRotationLinear(_Dense):
    """A dense layer whose weights rotate and scale their inputs.

    Each weight multiplies from the left, and its conjugate from the right::

        y[o] = Σ_n weight[o, n] ⊗ x[n] ⊗ weight[o, n]* + bias[o]

    So a weight w rotates its input's imaginary part as a 3D vector, and scales the whole input by
    |w|². If the input and the bias are pure (have no real part), so is the output.

    Args:
        in_features, out_features, bias, device, dtype: as in :class:`QLinear`.

    Shape:
        - input: ``(*, in_features, 4)``
        - output: ``(*, out_features, 4)``
        - ``weight``: ``(out_features, in_features, 4)``; ``bias``: ``(out_features, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> layer = qtorch.nn.QRotationLinear(1, 1)
        >>> layer.weight.data[:] = one + k  # a quarter turn about z, with a squared modulus of 2
        >>> layer(i[None]).detach()
        tensor([[0., 0., 2., 0.]])
    """

    def reset_parameters(self) -> None:
        """Draw weights with E|w|⁴ = 1 / in_features, which preserves variance. Zero the bias."""
        super().reset_parameters()
        # For a χ modulus with four degrees of freedom, E|w|⁴ = 1.5 (E|w|²)².
        self.weight.detach().mul_((self.in_features / 1.5) ** 0.25)

    def forward(self, input: Tensor) -> Tensor:
        return functional.rotation_linear(input, self.weight, self.bias)
