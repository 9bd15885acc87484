"""The contract's cases for the layers that ``to_quaternion`` makes. torch's own are the oracles."""

from functools import partial

import torch
from torch import nn

from qtorch.interop import to_quaternion
from tests.contract.cases import Case
from tests.interop.references import real_state

WIDTH_IS_FREE = {"refusal of a shape": "its last dimension is free"}
NO_RESET = {"meta": "torch's attention has no reset_parameters"}
NOT_COMPILED = {"compile": "the compiler refuses every instance of torch's recurrent classes"}


def converted(name, build, inputs, free=(0,), exempt=None, channels_last=None):
    def target(device=None):
        return to_quaternion(build(device=device), channels_last=channels_last)

    def oracle(module, *inputs):
        return torch.func.functional_call(build(), real_state(module), inputs)

    name = f"interop.to_quaternion {name}"
    return Case(name, target, inputs, oracle, module=True, exempt=exempt or {}, free=free)


CONVERTED = [
    converted("Linear", partial(nn.Linear, 12, 8), [(2, 3, 12)], (0, 1)),
    converted("Conv1d", partial(nn.Conv1d, 8, 12, 2), [(2, 8, 3)], (0, 2), WIDTH_IS_FREE),
    converted(
        "ConvTranspose2d in torch's layout",
        partial(nn.ConvTranspose2d, 8, 16, 2, 2, groups=2),
        [(2, 8, 3, 2)],
        (0, 2, 3),
        WIDTH_IS_FREE,
        channels_last=False,
    ),
    converted(
        "Attention", partial(nn.MultiheadAttention, 20, 2), [(3, 2, 20)] * 3, (0, 1), NO_RESET
    ),
    converted("LSTM", partial(nn.LSTM, 4, 8), [(3, 2, 4)], (0, 1), NOT_COMPILED),
    converted("GRUCell", partial(nn.GRUCell, 4, 8), [(2, 4)]),
]
