"""Dense layers."""

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option
from qtorch.nn import functional
from qtorch.nn._base import Device, WeightedLayer
from qtorch.nn.functional._linear import LINEAR_ALGORITHMS


class _Dense(WeightedLayer):
    #: The dimensions that the weight has in front of (out, in, 4).
    _copies: tuple[int, ...] = ()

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
        shape = (*self._copies, out_features, in_features)
        fan_in = in_features * max(self._copies, default=1)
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
    """y = Σ_μ W_μ ⊗ x^μ + b over μ = 1, i, j, k: every real-linear map, each in exactly one way.

    It suits signals whose components differ in power or are correlated. Arguments and shapes are
    :class:`QLinear`'s, but ``weight`` is ``(4, out_features, in_features, 4)``, μ first.
    """

    _copies = (4,)

    def forward(self, input: Tensor) -> Tensor:
        return functional.widely_linear(input, self.weight, self.bias)


class QRotationLinear(_Dense):
    """y = Σ w x w* + b: each weight rotates its input's imaginary part, and scales it all by |w|².

    Arguments and shapes are :class:`QLinear`'s. Pure input and bias give pure output.
    """

    def reset_parameters(self) -> None:
        """Draw polar weights with E|w|⁴ = 1 / in_features, and zero the bias."""
        super().reset_parameters()
        # For a χ modulus with four degrees of freedom, E|w|⁴ = 1.5 (E|w|²)².
        self.weight.detach().mul_((self.in_features / 1.5) ** 0.25)

    def forward(self, input: Tensor) -> Tensor:
        return functional.rotation_linear(input, self.weight, self.bias)
