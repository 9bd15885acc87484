"""Instance normalisation layers."""

from typing import ClassVar

from torch import Tensor

from qtorch.nn import functional
from qtorch.nn._docs import shared_doc
from qtorch.nn._norm_base import TrackingNorm
from qtorch.nn.functional._layout import check_map


class QuaternionInstanceNorm(TrackingNorm):
    _spatial: ClassVar[int]

    def forward(self, input: Tensor) -> Tensor:
        batched = check_map(input, self._spatial, self.num_features)
        output = functional.instance_norm(
            input if batched else input.unsqueeze(0),
            self.running_mean,
            self.running_var,
            self.weight,
            self.bias,
            self.training or not self.track_running_stats,
            self.momentum or 0.0,
            self.eps,
        )
        return output if batched else output.squeeze(0)


_instance_norm_doc = shared_doc("""
Instance normalisation of {map}s: the twin of {twin}.

Each channel of each sample has its own quaternion mean m and real variance v, over its positions::

    v = mean(|x − m|²) / 4
    y = weight · (x − m) / √(v + eps) + bias

The four components share v and the real gain ``weight``, so the scaling changes no direction. The
other arguments are torch's.

Args:
    num_features: the number of quaternion channels.
    affine: whether to learn ``weight`` and ``bias``. By default there are none.
    bias: whether an affine layer learns a bias as well as a gain.

Shape:
    - input and output: ``(batch, num_features, {sizes}, 4)``, or without the batch
    - ``weight``: ``(num_features, 1)``; ``bias``: ``(num_features, 4)``

Example:
    The values 5 + i, 5 and 5 − i have m = 5 and v = 1/6:

    >>> x = torch.tensor([[5.0, 1, 0, 0], [5, 0, 0, 0], [5, -1, 0, 0]]).view(1, {row}, 4)
    >>> qtorch.nn.{name}(1)(x)[..., 1].flatten().round(decimals=2)
    tensor([ 2.4500,  0.0000, -2.4500])
""")


@_instance_norm_doc
class QInstanceNorm1d(QuaternionInstanceNorm):
    _spatial = 1


@_instance_norm_doc
class QInstanceNorm2d(QuaternionInstanceNorm):
    _spatial = 2


@_instance_norm_doc
class QInstanceNorm3d(QuaternionInstanceNorm):
    _spatial = 3
