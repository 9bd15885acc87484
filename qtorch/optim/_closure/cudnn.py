"""Recognising recurrent layers, whose cuDNN kernels have no double backward."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch.optim._closure.graph import graph_nodes

_NAMES = ("lstm", "gru", "rnn_tanh", "rnn_relu")
_OPERATORS = [getattr(torch.ops.aten, name) for name in _NAMES]
#: What recurrent layers call, and the operators that exported programs call in their place.
RECURRENT_FUNCTIONS = frozenset(
    [getattr(torch, name) for name in _NAMES]
    + _OPERATORS
    + [overload for operator in _OPERATORS for overload in (operator.input, operator.data)]
)


def used_cudnn_recurrence(loss: Tensor, parameters: Sequence[Tensor]) -> bool:
    """Whether such a kernel ran all the same, as TorchScript hides its calls from every mode."""
    return any(t.is_cuda for t in (loss, *parameters)) and any(
        node.name().startswith("CudnnRnnBackward") for node in graph_nodes(loss)
    )
