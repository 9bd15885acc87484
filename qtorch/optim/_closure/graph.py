"""Walking the autograd graph of a loss."""

from collections.abc import Iterator

from torch import Tensor
from torch.autograd.graph import Node


def graph_nodes(*roots: Tensor) -> Iterator[Node]:
    """Each node that a backward pass from ``roots`` would run, once."""
    pending, seen = [root.grad_fn for root in roots], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [source for source, _ in node.next_functions]
            yield node
