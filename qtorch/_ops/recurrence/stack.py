"""A stack of recurrent layers, with its weights in their real form."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import dropout


class Stack(NamedTuple):
    mode: str
    #: For each layer and direction, its tensors by torch's names, in torch's order.
    weights: list[dict[str, Tensor]]
    layers: int
    bidirectional: bool
    dropout: float
    training: bool

    @property
    def projects(self) -> bool:
        return "weight_hr" in self.weights[0]


#: From a stack, its input, packed rows' batch sizes and a state, to the output and the final state.
Route = Callable[[Stack, Tensor, Tensor | None, list[Tensor]], Sequence[Tensor]]


def layer_by_layer(
    route: Route, stack: Stack, input: Tensor, batch_sizes: Tensor | None, state: list[Tensor]
) -> Sequence[Tensor]:
    """Run each layer as a stack of its own, with dropout between them."""
    directions, finals = 1 + stack.bidirectional, []
    for index in range(stack.layers):
        own = slice(index * directions, (index + 1) * directions)
        layer = Stack(stack.mode, stack.weights[own], 1, stack.bidirectional, 0.0, stack.training)
        input = dropout(input, stack.dropout, stack.training) if index else input
        input, *final = route(layer, input, batch_sizes, [part[own] for part in state])
        finals.append(final)
    return [input, *(torch.cat([final[part] for final in finals]) for part in range(len(state)))]
