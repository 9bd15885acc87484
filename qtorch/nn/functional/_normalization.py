"""Normalisation within a sample. A mean is a quaternion, and its components share one variance.

A gain is real, with a trailing dimension of 1, so that no optimizer takes it for a quaternion.
Components come out with an average variance of 1, as in the real layer of the same width.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._ops.layer_norm import layer_norm as normalize
from qtorch.nn.functional._checks import check_affine, check_shape


def layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    """Normalise over the last dimensions: the twin of :func:`torch.nn.functional.layer_norm`.

    :class:`qtorch.nn.QLayerNorm` gives the formula. The components come out with an average
    variance of 1, as in a real layer of the same width.

    Args:
        input: the quaternions x.
        normalized_shape: the sizes of the dimensions to normalise over, without the trailing 4.
        weight: a real gain for each quaternion.
        bias: a quaternion to add to each.
        eps: added to the variance.

    Shape:
        - input and output: ``(*, *normalized_shape, 4)``
        - weight: ``(*normalized_shape, 1)``; bias: ``(*normalized_shape, 4)``

    Example:
        These two features have the mean 5 + 5i + 5j + 5k, and v = 4² / 4:

        >>> x = torch.tensor([[9.0, 5, 5, 5], [1, 5, 5, 5]])
        >>> qtorch.nn.functional.layer_norm(x, [2]).round().int()
        tensor([[ 2,  0,  0,  0],
                [-2,  0,  0,  0]], dtype=torch.int32)
    """
    check_shape("input", input, "*", *normalized_shape)
    check_affine(input, weight, bias, *normalized_shape)
    return normalize(input, weight, bias, len(normalized_shape), eps, True)[0]


def rms_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    eps: float | None = None,
) -> Tensor:
    """Divide by the root mean square (RMS): the twin of :func:`torch.nn.functional.rms_norm`.

    Unlike :func:`layer_norm` it subtracts no mean, so each quaternion keeps its direction. With the
    mean taken over the last dimensions::

        y = weight · x / √(mean(|x|²) / 4 + eps)

    Args:
        input: the quaternions x.
        normalized_shape: the sizes of the dimensions to normalise over, without the trailing 4.
        weight: a real gain for each quaternion.
        eps: added under the root. By default it is the machine epsilon of the input's dtype, or of
            float32 for a half-precision input.

    Shape:
        - input and output: ``(*, *normalized_shape, 4)``
        - weight: ``(*normalized_shape, 1)``

    Example:
        A single quaternion comes out with modulus 2, so its components have an RMS of 1:

        >>> qtorch.nn.functional.rms_norm(torch.tensor([[0.0, 3, 4, 0]]), [1])
        tensor([[0.0000, 1.2000, 1.6000, 0.0000]])
    """
    check_shape("input", input, "*", *normalized_shape)
    check_affine(input, weight, None, *normalized_shape)
    eps = torch.finfo(widen_dtype(input.dtype)).eps if eps is None else eps
    return normalize(input, weight, None, len(normalized_shape), eps, False)[0]
