"""Steering torch away from kernels that have no double backward. Its switches are process-wide."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from qtorch._core.shared_context import SharedContext
from qtorch.optim._closure.graph import graph_nodes

_NAMES = ("lstm", "gru", "rnn_tanh", "rnn_relu")
_OPERATORS = [getattr(torch.ops.aten, name) for name in _NAMES]
#: What recurrent layers call, and the operators that exported programs call in their place.
RECURRENT_FUNCTIONS = frozenset(
    [getattr(torch, name) for name in _NAMES]
    + _OPERATORS
    + [overload for operator in _OPERATORS for overload in (operator.input, operator.data)]
)


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """Unlike ``torch.backends.cudnn.flags``, this leaves cuDNN's other settings as they are."""
    enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


#: Compiled code would also compile again under a function mode.
force_eager = SharedContext(partial(torch.compiler.set_stance, "force_eager"))
math_attention = SharedContext(partial(sdpa_kernel, SDPBackend.MATH))
without_cudnn = SharedContext(_without_cudnn)


def used_cudnn_recurrence(loss: Tensor, parameters: Sequence[Tensor]) -> bool:
    """Whether such a kernel ran all the same, as TorchScript hides its calls from every mode."""
    return any(t.is_cuda for t in (loss, *parameters)) and any(
        node.name().startswith("CudnnRnnBackward") for node in graph_nodes(loss)
    )
