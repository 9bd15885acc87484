"""The dense layers in a graph, whose weights' gradients can be told apart row by row."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

from qtorch._core.compat import gradient_shape, saved_left_factor
from qtorch._core.constant import Constant
from qtorch._core.table import PRODUCTS, Product
from qtorch._ops.matmul.op import recorded_product

_TABLES = {
    p: Constant(p.gradient_of_b().table().transpose(1, 0, 2).reshape(4, 16)) for p in PRODUCTS
}
#: For torch's products, which of a node's inputs are the rows, the weight and the bias.
_REAL_PRODUCTS = {"MmBackward0": (0, 1), "AddmmBackward0": (1, 2, 0)}


class DenseLayer(NamedTuple):
    """One product of rows with a weight. A backward pass that kept its graph has them too."""

    output: GradientEdge
    shape: torch.Size
    rows: Tensor
    #: None for a real product.
    product: Product | None
    #: Where the gradients of the weight and the bias go.
    weight: GradientEdge
    bias: GradientEdge | None

    @property
    def entries(self) -> int:
        """The number of rows, times the size of the weight."""
        return self.rows.numel() * self.shape[1]

    def shares(self, gradients: Tensor) -> list[tuple[GradientEdge, Tensor]]:
        """From ``(rows, count, *)`` gradients of the output, each row's share of the operands'."""
        shares = [] if self.bias is None else [(self.bias, gradients)]
        rows = self.rows.to(gradients)
        if self.product is None:
            return [*shares, (self.weight, rows[:, None, :, None] * gradients.unsqueeze(2))]
        blocks = (rows @ _TABLES[self.product].like(rows)).unflatten(2, (4, 4)).transpose(1, 2)
        outer = torch.bmm(gradients.flatten(1, 2), blocks.flatten(2))
        return [*shares, (self.weight, outer.view(*gradients.shape[:3], -1, 4))]


def find_dense_layers(
    root: Tensor, parameters: Sequence[Tensor]
) -> tuple[list[DenseLayer], set[Tensor]]:
    """The layers before ``root``, and the parameters that reach it other than as their operands."""
    layers, others, wanted = [], set(), set(parameters)
    pending, seen = [root.grad_fn], set()
    while pending:
        if (node := pending.pop()) is None or node in seen:
            continue
        seen.add(node)
        sources = [source for source, _ in node.next_functions]
        if (found := _as_layer(node)) is not None:
            layers.append(found[0])
            sources = [sources[found[1]]]
        elif (leaf := getattr(node, "variable", None)) is not None and leaf in wanted:
            others.add(leaf)
        pending.extend(sources)
    return layers, others


def _as_layer(node: Node) -> tuple[DenseLayer, int] | None:
    """The layer, and which of the node's inputs its rows are."""
    product: Product | None = None
    if (places := _REAL_PRODUCTS.get(node.name())) is not None:
        rows = saved_left_factor(node)
    elif (recorded := recorded_product(node)) is not None:
        places, (rows, product) = (0, 1, 2), recorded
    else:
        return None
    # The rows are saved only if the weight needs a gradient.
    if rows is None or rows.ndim != (2 if product is None else 3) or rows.is_complex():
        return None
    edges = [None if to is None else GradientEdge(to, index) for to, index in node.next_functions]
    output, weight, bias = GradientEdge(node, 0), edges[places[1]], None
    if len(edges) > 2:
        bias = edges[places[2]]
    shape = gradient_shape(output)
    if (
        weight is None
        or not shape
        or not shape.numel()
        or (bias and gradient_shape(bias) != shape[1:])
    ):
        return None
    return DenseLayer(output, shape, rows.detach(), product, weight, bias), places[0]
