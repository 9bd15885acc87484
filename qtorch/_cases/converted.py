"""The layers that ``to_quaternion`` makes of torch's."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torch import nn

from qtorch._cases.case import ANY_WIDTH, Case, Input, layer
from qtorch._cases.sequences import SOFTMAX

_NO_RESET = {"meta": "torch's attention has no reset_parameters"}
_NOT_COMPILED = {"compile": "the compiler refuses every instance of torch's recurrent classes"}

#: By variant, the torch layer that is converted.
ORIGINALS: dict[str, Callable[[], nn.Module]] = {
    "Linear": partial(nn.Linear, 12, 8),
    "Conv1d": partial(nn.Conv1d, 8, 12, 2),
    "ConvTranspose2d": partial(nn.ConvTranspose2d, 8, 16, 2, 2, groups=2),
    "Attention": partial(nn.MultiheadAttention, 20, 2),
    "LSTM": partial(nn.LSTM, 4, 8),
    "GRUCell": partial(nn.GRUCell, 4, 8),
}


def _converted(variant: str, inputs: list[Input], **row: Any) -> Case:
    def build(to_quaternion: Any, **options: Any) -> Any:
        return to_quaternion(ORIGINALS[variant](), weights="nearest", **options)

    return layer(f"interop.to_quaternion {variant}", inputs, build=build, **row)


def rows() -> Iterator[Case]:
    yield _converted("Linear", [(2, 3, 12)], free=(0, 1))
    yield _converted("Conv1d", [(2, 8, 3)], free=(0, 2), exempt=ANY_WIDTH)
    row = {"channels_last": False, "free": (0, 2, 3), "exempt": ANY_WIDTH}
    yield _converted("ConvTranspose2d", [(2, 8, 3, 2)], **row)
    yield _converted("Attention", [(3, 2, 20)] * 3, free=(0, 1), exempt=_NO_RESET | SOFTMAX)
    yield _converted("LSTM", [(3, 2, 4)], free=(0, 1), exempt=_NOT_COMPILED)
    yield _converted("GRUCell", [(2, 4)])
