"""One step of a recurrent network. The gates are split: each component has its own."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_alike, check_count, check_option, check_quaternion
from qtorch._core.dispatch import autocast
from qtorch._core.layer import QuaternionLayer
from qtorch.nn import functional, init
from qtorch.nn._base import Device, parameter
from qtorch.nn._docs import shared_doc
from qtorch.nn.functional._checks import check_shape

#: How many blocks of hidden_size rows a weight has, for each of torch's modes.
GATES = {"RNN_TANH": 1, "RNN_RELU": 1, "GRU": 3, "LSTM": 4}


def advance(
    mode: str, from_input: Tensor, from_state: Tensor, state: Sequence[Tensor], dim: int
) -> list[Tensor]:
    """The next state, by torch's equations.

    ``from_input`` and ``from_state`` are the projections of the input and of the hidden state. Each
    holds all the gates, side by side along ``dim``.
    """
    if mode == "GRU":
        (reset_x, update_x, new_x) = from_input.chunk(3, dim)
        (reset_h, update_h, new_h) = from_state.chunk(3, dim)
        new = (new_x + (reset_x + reset_h).sigmoid() * new_h).tanh()
        return [new + (update_x + update_h).sigmoid() * (state[0] - new)]
    total = from_input + from_state
    if mode == "LSTM":
        input_gate, forget_gate, new, output_gate = total.chunk(4, dim)
        cell = forget_gate.sigmoid() * state[1] + input_gate.sigmoid() * new.tanh()
        return [output_gate.sigmoid() * cell.tanh(), cell]
    return [total.tanh() if mode == "RNN_TANH" else total.relu()]


def rnn_mode(nonlinearity: str) -> str:
    check_option("nonlinearity", nonlinearity, ("tanh", "relu"))
    return f"RNN_{nonlinearity.upper()}"


def initial_state(hx: Any, shapes: Sequence[tuple[int, ...]], like: Tensor) -> list[Tensor]:
    """The parts of a given state, checked against their shapes, or zeros."""
    if hx is None:
        return [like.new_zeros(*shape, 4) for shape in shapes]
    if len(shapes) == 2 and (isinstance(hx, Tensor) or len(hx) != 2):
        raise TypeError(f"hx must be the pair (h, c), got {type(hx).__name__}")
    parts = list(hx) if len(shapes) == 2 else [hx]
    for part, shape in zip(parts, shapes, strict=True):
        check_shape("hx", part, *shape)
        check_alike("hx", autocast(part), "input", autocast(like))
    return parts


def run_cell(
    mode: str,
    sizes: tuple[int, int],
    of_input: tuple[Tensor, Tensor | None],
    of_state: tuple[Tensor, Tensor | None],
    input: Tensor,
    hx: Any,
) -> Any:
    """One step, from the input and hidden sizes, and each projection's weight and bias."""
    check_quaternion("input", input)
    check_shape("input", input, *["batch"] * (input.ndim > 2), sizes[0])
    shape = (*input.shape[:-2], sizes[1])
    state = initial_state(hx, [shape] * (2 if mode == "LSTM" else 1), input)
    from_input = functional.linear(input, *of_input)
    state = advance(mode, from_input, functional.linear(state[0], *of_state), state, -2)
    return tuple(state) if mode == "LSTM" else state[0]


class Recurrent(QuaternionLayer):
    """What layers and cells share: their sizes, and how their parameters start."""

    _default_mode: ClassVar[str]

    def __init__(self, input_size: int, hidden_size: int, bias: bool) -> None:
        super().__init__()
        check_count("input_size", input_size, 1)
        check_count("hidden_size", hidden_size, 1)
        self.mode = self._default_mode
        self.input_size = input_size
        self.hidden_size = hidden_size
        self.bias = bias

    def reset_parameters(self) -> None:
        """Draw weights at torch's scale, E|w|² = 1 / (3 hidden_size), and zero the biases."""
        for name, value in self.named_parameters(recurse=False):
            init.polar_(
                value, 0.0 if name.startswith("bias") else 1 / math.sqrt(3 * self.hidden_size)
            )

    def extra_repr(self) -> str:
        return f"{self.input_size}, {self.hidden_size}" + ("" if self.bias else ", bias=False")


class _Cell(Recurrent):
    bias_ih: nn.Parameter | None
    bias_hh: nn.Parameter | None

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size, bias)
        rows = GATES[self.mode] * hidden_size
        self.weight_ih = parameter(rows, input_size, 4, device=device, dtype=dtype)
        self.weight_hh = parameter(rows, hidden_size, 4, device=device, dtype=dtype)
        for name in ("bias_ih", "bias_hh"):
            self.register_parameter(
                name, parameter(rows, 4, device=device, dtype=dtype) if bias else None
            )
        self.reset_parameters()

    def forward(self, input: Tensor, hx: Any = None) -> Any:
        projections = (self.weight_ih, self.bias_ih), (self.weight_hh, self.bias_hh)
        return run_cell(self.mode, (self.input_size, self.hidden_size), *projections, input, hx)


_cell_doc = shared_doc(
    args="""
Args:
    input_size: the number of quaternions in x.
    hidden_size: the number of quaternions in the state.
""",
    shape="""
Shape:
    - input: ``(batch, input_size, 4)``, or without the batch
    - each state: ``(batch, hidden_size, 4)``, likewise
""",
)


@_cell_doc
class QRNNCell(_Cell):
    """One step of a plain recurrent neural network (RNN): the twin of :class:`torch.nn.RNNCell`.

    ``cell(x, h)`` returns the next state, by the equation of :class:`QRNN`. The state h is zero if
    it is left out. The other arguments are torch's.

    {args}
        nonlinearity: ``"tanh"`` or ``"relu"``, which acts on each component.

    {shape}

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> cell = qtorch.nn.QRNNCell(1, 1, nonlinearity="relu")
        >>> cell.weight_ih.data[:], cell.weight_hh.data[:] = i, 2 * one
        >>> cell(j[None], one[None]).detach()  # i j + 2 = 2 + k
        tensor([[2., 0., 0., 1.]])
    """

    _default_mode = "RNN_TANH"

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        bias: bool = True,
        nonlinearity: str = "tanh",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size, bias, device, dtype)
        self.mode, self.nonlinearity = rnn_mode(nonlinearity), nonlinearity


@_cell_doc
class QLSTMCell(_Cell):
    """One step of a long short-term memory (LSTM): the twin of :class:`torch.nn.LSTMCell`.

    ``cell(x, (h, c))`` returns the next hidden state h and cell state c, by the equations of
    :class:`QLSTM`. Both are zero if they are left out. The other arguments are torch's.

    {args}

    {shape}

    Example:
        Biases start at zero, so with x and h at zero the forget gate is 1/2 and nothing is added:

        >>> zero, c = torch.zeros(1, 4), torch.tensor([[2.0, 4, 6, 8]])
        >>> h, c = qtorch.nn.QLSTMCell(1, 1)(zero, (zero, c))
        >>> c.detach()
        tensor([[1., 2., 3., 4.]])
    """

    _default_mode = "LSTM"


@_cell_doc
class QGRUCell(_Cell):
    """One step of a gated recurrent unit (GRU): the twin of :class:`torch.nn.GRUCell`.

    ``cell(x, h)`` returns the next state, by the equations of :class:`QGRU`. The state h is zero if
    it is left out. The other arguments are torch's.

    {args}

    {shape}

    Example:
        With x and the recurrent weights at zero, the update gate is 1/2 and the candidate is 0:

        >>> cell = qtorch.nn.QGRUCell(1, 1)
        >>> cell.weight_hh.data[:] = 0
        >>> cell(torch.zeros(1, 4), torch.tensor([[2.0, 4, 6, 8]])).detach()
        tensor([[1., 2., 3., 4.]])
    """

    _default_mode = "GRU"
