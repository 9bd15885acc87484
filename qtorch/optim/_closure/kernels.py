"""Steering torch away from kernels that have no double backward. Its switches are process-wide."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from qtorch._core.compat import ATTENTION_SWITCHES, stance_restorer
from qtorch._core.shared_setting import SharedSetting
from qtorch._core.undo import Journal
from qtorch.optim._closure.graph import graph_nodes

_NAMES = ("lstm", "gru", "rnn_tanh", "rnn_relu")
_OPERATORS = [getattr(torch.ops.aten, name) for name in _NAMES]
#: What recurrent layers call, and the operators that exported programs call in their place.
RECURRENT_FUNCTIONS = frozenset(
    [getattr(torch, name) for name in _NAMES]
    + _OPERATORS
    + [overload for operator in _OPERATORS for overload in (operator.input, operator.data)]
)


def _turn_cudnn_off(journal: Journal) -> None:
    """Unlike ``torch.backends.cudnn.flags``, this leaves cuDNN's other settings as they are."""
    journal.append(partial(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled))
    torch.backends.cudnn.enabled = False


def _force_eager(journal: Journal) -> None:
    journal.append(stance_restorer())
    torch.compiler.set_stance("force_eager")


def _choose_math_attention(journal: Journal) -> None:
    for name, (read, write) in ATTENTION_SWITCHES.items():
        journal.append(partial(write, read()))
        write(name == "math")


#: Compiled code would also compile again under a function mode.
force_eager = SharedSetting(_force_eager)
math_attention = SharedSetting(_choose_math_attention)
without_cudnn = SharedSetting(_turn_cudnn_off)


def used_cudnn_recurrence(loss: Tensor, parameters: Sequence[Tensor]) -> bool:
    """Whether such a kernel ran all the same, as TorchScript hides its calls from every mode."""
    return any(t.is_cuda for t in (loss, *parameters)) and any(
        node.name().startswith("CudnnRnnBackward") for node in graph_nodes(loss)
    )
