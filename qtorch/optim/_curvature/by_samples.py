"""A Jacobian from two passes for each residual of one sample, however many samples there are.

Residuals are dealt into classes, so that those of one sample fall into different ones. In the
backward pass of a whole class, each row of a dense layer then carries the gradient of one residual
alone. A second pass, with each residual multiplied by its number, tells which one that is.

Nothing says that samples are independent, as under a batch norm they are not. So check the result.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from qtorch._core.dispatch import full_precision
from qtorch.optim._curvature.dense_layers import DenseLayer
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._vector import concatenated


def jacobian_by_samples(
    curvature: Curvature,
    residuals: Tensor,
    sizes: Sequence[int],
    widths: Sequence[int],
    layers: Sequence[DenseLayer],
) -> Tensor:
    """The part of the Jacobian that passes through the layers' weights and biases.

    Args:
        curvature: gives the unknowns, and runs the passes.
        residuals: a vector, with its graph.
        sizes: how many of them each term has.
        widths: into how many classes each term's are dealt, in turn.
        layers: those of the graph.
    """
    count, device, vector = len(residuals), residuals.device, curvature.vector
    probes = residuals.new_zeros(2, sum(widths), count)
    firsts: list[int] = []
    strides: list[int] = []
    for start, size, width in zip(accumulate(sizes, initial=0), sizes, widths, strict=False):
        places = torch.arange(size, device=device)
        where = len(firsts) + places % max(width, 1), start + places
        probes[0][where], probes[1][where] = 1, (places // max(width, 1)).to(probes)
        firsts, strides = [*firsts, *range(start, start + width)], [*strides, *[width] * width]
    first, stride = torch.tensor([firsts, strides], device=device)

    backward, outputs = curvature.backward, [layer.output for layer in layers]
    batches = probes.flatten(0, 1).split(curvature.batch)
    passes: list[Any] = [backward([residuals], outputs, [u], stacked=True) for u in batches]
    with full_precision(device):
        totals: dict[GradientEdge, Tensor] = {}
        for layer, *parts in zip(layers, *passes, strict=True):
            part = concatenated(parts).to(device, vector.dtype)
            plain, numbered = part.flatten(2).transpose(0, 1).chunk(2, 1)
            owners = (first + stride * _ratios(numbered, plain)).clamp_(0, count - 1).flatten()
            for edge, shares in layer.shares(plain.unflatten(2, layer.shape[1:])):
                shares = shares.flatten(0, 1)
                if edge not in totals:
                    totals[edge] = shares.new_zeros(count, *shares.shape[1:])
                totals[edge].index_add_(0, owners, shares)

    # An operand may be a view, a cast or any function of the parameters.
    gradients = backward(list(totals), vector.parameters, list(totals.values()), stacked=True)
    return vector.flatten(gradients, (count,))


def _ratios(multiples: Tensor, vectors: Tensor) -> Tensor:
    """The whole numbers by which the vectors were multiplied, and 0 for zero vectors."""
    return (multiples.abs().sum(2) / vectors.abs().sum(2)).nan_to_num_(0, 0).round_().long()
