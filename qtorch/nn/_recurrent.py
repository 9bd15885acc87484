"""Recurrent layers. Each call writes the weights as real matrices, for torch's fused kernels."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from qtorch._core.checks import check_alike, check_count, check_quaternion, check_range
from qtorch._core.dispatch import autocast, full_precision
from qtorch._core.table import B_TIMES_A
from qtorch._ops.real_form import real_form
from qtorch._ops.recurrence.stack import Stack
from qtorch.nn._base import Device, parameter
from qtorch.nn._cells import GATES, Recurrent, initial_state, rnn_mode
from qtorch.nn._docs import shared_doc
from qtorch.nn._recurrence import run
from qtorch.nn.functional._checks import check_shape


class _Layers(Recurrent):
    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        proj_size: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size, bias)
        check_count("num_layers", num_layers, 1)
        check_range("dropout", dropout, 0, 1, "[]")
        check_range("proj_size", proj_size, 0, hidden_size)
        self.num_layers, self.batch_first, self.dropout = num_layers, batch_first, float(dropout)
        self.bidirectional, self.proj_size = bidirectional, proj_size
        rows, width = GATES[self.mode] * hidden_size, proj_size or hidden_size
        for index, names in enumerate(parameter_names(self)):
            directions = 1 + bidirectional
            inputs = input_size if index < directions else width * directions
            shapes = {
                "weight_ih": (rows, inputs),
                "weight_hh": (rows, width),
                "weight_hr": (proj_size, hidden_size),
            }
            for role, name in names.items():
                shape = shapes.get(role, (rows,))
                self.register_parameter(name, parameter(*shape, 4, device=device, dtype=dtype))
        self.reset_parameters()

    def forward(self, input: Tensor | PackedSequence, hx: Any = None) -> tuple[Any, Any]:
        weights = [
            {role: getattr(self, name) for role, name in names.items()}
            for names in parameter_names(self)
        ]
        sizes = self.input_size, self.hidden_size, self.proj_size
        return run_layers(self, sizes, weights, input, hx)

    def flatten_parameters(self) -> None:
        """Do nothing. It exists for code written for torch's layers, whose weights need packing."""

    def extra_repr(self) -> str:
        return torch.nn.RNNBase.extra_repr(self)  # type: ignore[arg-type]


def parameter_names(layers: Any) -> list[dict[str, str]]:
    """For each layer and direction of our stack or torch's, its parameters' names by role."""
    roles = ["weight_ih", "weight_hh"]
    roles += ["bias_ih", "bias_hh"] if layers.bias else []
    roles += ["weight_hr"] if layers.proj_size else []
    return [
        {role: f"{role}_l{layer}{suffix}" for role in roles}
        for layer in range(layers.num_layers)
        for suffix in ("", "_reverse")[: 1 + layers.bidirectional]
    ]


def run_layers(
    layers: Any,
    sizes: tuple[int, int, int],
    weights: list[dict[str, Tensor]],
    input: Tensor | PackedSequence,
    hx: Any,
) -> tuple[Any, Any]:
    """The output and the final state.

    Args:
        layers: our stack or torch's, for its options.
        sizes: of the input, the hidden state and the projection, in quaternions.
        weights: as :func:`parameter_names` arranges them.
        input: quaternions.
        hx: the first state, or None.
    """
    input_size, hidden_size, proj_size = sizes
    widths = (proj_size or hidden_size, hidden_size)[: 1 + (layers.mode == "LSTM")]

    def first_state(batch: tuple[int, ...], like: Tensor) -> list[Tensor]:
        return initial_state(hx, [(len(weights), *batch, width) for width in widths], like)

    def packaged(state: list[Tensor]) -> Any:
        return tuple(state) if layers.mode == "LSTM" else state[0]

    if isinstance(input, PackedSequence):
        check_shape("input.data", input.data, "rows", input_size)
        state = first_state((int(input.batch_sizes[0]),), input.data)
        state = _reordered(state, input.sorted_indices)
        output, *state = _run(layers, weights, input.data, input.batch_sizes, state)
        state = _reordered(state, input.unsorted_indices)
        return PackedSequence(output, *input[1:]), packaged(state)

    check_quaternion("input", input)
    batched = input.ndim != 3
    leading = ("batch", "L") if layers.batch_first else ("L", "batch")
    check_shape("input", input, *(leading if batched else ("L",)), input_size)
    if batched:
        steps = input.transpose(0, 1) if layers.batch_first else input
    else:
        steps = input.unsqueeze(1)
    if steps.shape[0] < 1:  # torch.jit.trace makes a size a tensor, which check_count refuses
        raise ValueError("the length of input must be at least 1, got 0")
    state = first_state(steps.shape[1:2] if batched else (), input)
    state = state if batched else [part.unsqueeze(1) for part in state]
    output, *state = _run(layers, weights, steps, None, state)
    if not batched:
        return output.squeeze(1), packaged([part.squeeze(1) for part in state])
    return output.transpose(0, 1) if layers.batch_first else output, packaged(state)


def _run(
    layers: Any,
    weights: list[dict[str, Tensor]],
    input: Tensor,
    batch_sizes: Tensor | None,
    state: list[Tensor],
) -> list[Tensor]:
    real = [
        {role: _in_real_form(autocast(value)) for role, value in own.items()} for own in weights
    ]
    input, *state = (autocast(tensor).flatten(-2) for tensor in (input, *state))
    check_alike("input", input, "the weights", real[0]["weight_ih"])
    options = layers.num_layers, layers.bidirectional, layers.dropout, layers.training
    stack = Stack(layers.mode, real, *options)
    with full_precision(input.device):  # autocast has been applied above
        results = run(stack, input, batch_sizes, [part.contiguous() for part in state])
    return [result.unflatten(-1, (result.shape[-1] // 4, 4)) for result in results]


def _in_real_form(value: Tensor) -> Tensor:
    return value.flatten() if value.ndim <= 2 else real_form(value, B_TIMES_A)


def _reordered(state: list[Tensor], order: Tensor | None) -> list[Tensor]:
    return state if order is None else [part.index_select(1, order) for part in state]


_layers_doc = shared_doc(
    args="""
Args:
    input_size: the number of quaternions in x.
    hidden_size: the number of quaternions in the state.
    dropout: the probability that a component, not a whole quaternion, is dropped between layers.
""",
    shape="""
Shape:
    - input: ``(L, batch, input_size, 4)``, or batch first, unbatched or a ``PackedSequence``
    - output: ``(L, batch, directions · hidden_size, 4)``, arranged like the input
    - each state: ``(directions · num_layers, batch, hidden_size, 4)``
""",
)


@_layers_doc
class QRNN(_Layers):
    """A plain recurrent neural network (RNN) of quaternions: the twin of :class:`torch.nn.RNN`.

    At each step, each layer updates its state h from its input x::

        h' = f(weight_ih ⊗ x + bias_ih + weight_hh ⊗ h + bias_hh)

    Each ⊗ is the product of :class:`QLinear`, and f acts on each component. ``rnn(input, hx)``
    starts from the state ``hx``, by default zero. It returns the last layer's h at every step, and
    every layer's final h. Parameters have torch's names, and the other arguments are torch's.

    {args}
        nonlinearity: f, ``"tanh"`` or ``"relu"``.

    {shape}

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> rnn = qtorch.nn.QRNN(1, 1, nonlinearity="relu")
        >>> rnn.weight_ih_l0.data[:], rnn.weight_hh_l0.data[:] = one, i
        >>> output, h = rnn(torch.stack([j, one])[:, None])
        >>> output[:, 0].detach()  # j, then 1 + i j
        tensor([[0., 0., 1., 0.],
                [1., 0., 0., 1.]])
    """

    _default_mode = "RNN_TANH"

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        nonlinearity: str = "tanh",
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = num_layers, bias, batch_first, dropout, bidirectional
        super().__init__(input_size, hidden_size, *options, 0, device, dtype)
        self.mode, self.nonlinearity = rnn_mode(nonlinearity), nonlinearity


@_layers_doc
class QLSTM(_Layers):
    """A long short-term memory (LSTM) of quaternions: the twin of :class:`torch.nn.LSTM`.

    At each step, each layer updates its hidden state h and cell state c from its input x::

        i, f, g, o = weight_ih ⊗ x + bias_ih + weight_hh ⊗ h + bias_hh, cut into four
        c' = σ(f) ⊙ c + σ(i) ⊙ tanh(g)
        h' = σ(o) ⊙ tanh(c')

    Here i, f and o feed the input, forget and output gates, and g is the candidate. Each ⊗ is the
    product of :class:`QLinear`. The sigmoid σ, tanh and the product ⊙ act on each component, so
    each component has gates of its own.

    ``lstm(input, (h, c))`` starts from those states, by default zero. It returns the last layer's h
    at every step, and every layer's final ``(h, c)``. Parameters have torch's names and gate order,
    and the other arguments are torch's.

    {args}
        proj_size: if above 0, a further weight projects h to this many quaternions. It must be
            below ``hidden_size``, and takes its place in the shapes of h and the output.

    {shape}

    Example:
        >>> output, (h, c) = qtorch.nn.QLSTM(3, 5, bidirectional=True)(torch.randn(7, 2, 3, 4))
        >>> output.shape, h.shape
        (torch.Size([7, 2, 10, 4]), torch.Size([2, 2, 5, 4]))
        >>> torch.allclose(output[-1, :, :5], h[0])  # the forward direction ends at the last step
        True
    """

    _default_mode = "LSTM"


@_layers_doc
class QGRU(_Layers):
    """A gated recurrent unit (GRU) network of quaternions: the twin of :class:`torch.nn.GRU`.

    At each step, each layer updates its state h from its input x::

        r_x, z_x, n_x = weight_ih ⊗ x + bias_ih, cut into three
        r_h, z_h, n_h = weight_hh ⊗ h + bias_hh, cut into three
        r = σ(r_x + r_h),  z = σ(z_x + z_h),  n = tanh(n_x + r ⊙ n_h)
        h' = (1 − z) ⊙ n + z ⊙ h

    Here r and z are the reset and update gates, and n is the candidate. Each ⊗ is the product of
    :class:`QLinear`. The sigmoid σ, tanh, 1 − z and the product ⊙ act on each component. It is
    called like :class:`QRNN`. Parameters have torch's names and gate order, and the other arguments
    are torch's.

    {args}

    {shape}

    Example:
        Passing the state on continues a sequence where it stopped:

        >>> gru, x = qtorch.nn.QGRU(3, 5), torch.randn(7, 2, 3, 4)
        >>> _, h = gru(x[:4])
        >>> rest, _ = gru(x[4:], h)
        >>> torch.allclose(rest, gru(x)[0][4:], atol=1e-5)
        True
    """

    _default_mode = "GRU"

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = num_layers, bias, batch_first, dropout, bidirectional
        super().__init__(input_size, hidden_size, *options, 0, device, dtype)
