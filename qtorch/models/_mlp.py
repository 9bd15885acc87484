"""The multilayer perceptron."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from qtorch._core.checks import check_count, check_range
from qtorch.models._checks import check_counts
from qtorch.models._twins import TwinModel, split_activation
from qtorch.nn.functional._checks import check_shape


class QMLP(TwinModel):
    """A multilayer perceptron: :class:`~qtorch.nn.QLinear` layers with activations between them.

    Each hidden layer computes the following, where W and b are its quaternion weights and biases
    and ⊗ is the Hamilton product. The last layer is W ⊗ h + b alone::

        h ← dropout(activation(W ⊗ h + b))

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        widths: the number of quaternions in each hidden layer. With none, the model is linear.
        activation: ``"gelu"``, ``"relu"``, ``"silu"`` or ``"tanh"``. It acts on each component.
        dropout: the probability of dropping a hidden quaternion in training.
        real_output: make the last layer real, with ``out_features`` real numbers, such as logits.
        quaternion: False builds the real twin, of torch's layers at the same real width.

    Shape:
        - input: ``(*, in_features, 4)``
        - output: ``(*, out_features, 4)``, or ``(*, out_features)`` with ``real_output``

    Example:
        >>> from qtorch.models import QMLP
        >>> model, twin = QMLP(3, 2, widths=[16]), QMLP(3, 2, widths=[16], quaternion=False)
        >>> x = torch.randn(5, 3, 4)
        >>> model(x).shape, twin(x).shape
        (torch.Size([5, 2, 4]), torch.Size([5, 2, 4]))
        >>> model.head.weight.numel(), twin.head.weight.numel()  # 2 × 16 × 4, and 8 × 64
        (128, 512)
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        widths: Sequence[int] = (32, 32),
        *,
        activation: str = "gelu",
        dropout: float = 0.0,
        real_output: bool = False,
        quaternion: bool = True,
    ) -> None:
        super().__init__(quaternion)
        check_count("in_features", in_features, 1)
        check_count("out_features", out_features, 1)
        check_counts("widths", widths, empty=True)
        check_range("dropout", dropout, 0, 1, "[]")
        split_activation(activation)  # refuses a wrong name even where there is no hidden layer
        self.in_features, self.out_features = in_features, out_features
        sizes = (in_features, *widths)
        self.hidden = nn.Sequential()
        for inputs, outputs in pairwise(sizes):
            linear, drop = self._layer("Linear", inputs, outputs), self._layer("Dropout", p=dropout)
            self.hidden.append(nn.Sequential(linear, split_activation(activation), drop))
        self.flatten = nn.Identity() if quaternion else nn.Flatten(-2)
        self.head: nn.Module
        if real_output:
            self.hidden.append(self._to_real(-1))
            self.head = nn.Linear(4 * sizes[-1], out_features)
        else:
            self.head = self._layer("Linear", sizes[-1], out_features)
        as_it_is = quaternion or real_output
        self.unflatten = nn.Identity() if as_it_is else nn.Unflatten(-1, (out_features, 4))
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        check_shape("input", input, "*", self.in_features)
        return self.unflatten(self.head(self.hidden(self.flatten(input))))
