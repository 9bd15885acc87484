"""Recurrent layers. They expand their weights once a call, and run torch's fused kernels."""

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
from qtorch.nn._recurrence import run
from qtorch.nn.functional._checks import check_shape


class _Layers(Recurrent):
    def __init__(
        self,
        mode: str,
        input_size: int,
        hidden_size: int,
        num_layers: int,
        bias: bool,
        batch_first: bool,
        dropout: float,
        bidirectional: bool,
        proj_size: int,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(mode, input_size, hidden_size, bias)
        check_count("num_layers", num_layers, 1)
        check_range("dropout", dropout, 0, 1, "[]")
        check_range("proj_size", proj_size, 0, hidden_size)
        self.num_layers, self.batch_first, self.dropout = num_layers, batch_first, float(dropout)
        self.bidirectional, self.proj_size = bidirectional, proj_size
        rows, width = GATES[mode] * hidden_size, proj_size or hidden_size
        for index, names in enumerate(parameter_names(self)):
            inputs = width * (1 + bidirectional) if index > bidirectional else input_size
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
        """Does nothing, as the real weights are made anew in each call."""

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
    real = [{role: _real(autocast(value)) for role, value in own.items()} for own in weights]
    input, *state = (autocast(tensor).flatten(-2) for tensor in (input, *state))
    check_alike("input", input, "the weights", real[0]["weight_ih"])
    options = layers.num_layers, layers.bidirectional, layers.dropout, layers.training
    stack = Stack(layers.mode, real, *options)
    with full_precision(input.device):  # all is cast already
        results = run(stack, input, batch_sizes, [part.contiguous() for part in state])
    return [result.unflatten(-1, (result.shape[-1] // 4, 4)) for result in results]


def _real(value: Tensor) -> Tensor:
    return value.flatten() if value.ndim <= 2 else real_form(value, B_TIMES_A)


def _reordered(state: list[Tensor], order: Tensor | None) -> list[Tensor]:
    return state if order is None else [part.index_select(1, order) for part in state]


class QRNN(_Layers):
    """The twin of :class:`torch.nn.RNN`, with the shapes of :class:`QLSTM` and a single state."""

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
        super().__init__(
            rnn_mode(nonlinearity), input_size, hidden_size, *options, 0, device, dtype
        )
        self.nonlinearity = nonlinearity


class QLSTM(_Layers):
    """The twin of :class:`torch.nn.LSTM`. Weights multiply as quaternions, gates as components.

    Parameters have torch's names and gate order. ``dropout`` between layers drops components.

    Shape:
        - input: ``(L, batch, input_size, 4)``, batch first or unbatched, or a ``PackedSequence``
        - output: ``(L, batch, directions · hidden_size, 4)``
        - h and c: ``(directions · num_layers, batch, hidden_size, 4)``

    >>> output, (h, c) = qtorch.nn.QLSTM(3, 5, bidirectional=True)(torch.randn(7, 2, 3, 4))
    >>> output.shape, h.shape
    (torch.Size([7, 2, 10, 4]), torch.Size([2, 2, 5, 4]))
    """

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
        options = num_layers, bias, batch_first, dropout, bidirectional
        super().__init__("LSTM", input_size, hidden_size, *options, proj_size, device, dtype)


class QGRU(_Layers):
    """The twin of :class:`torch.nn.GRU`, with the shapes of :class:`QLSTM` and a single state."""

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
        super().__init__("GRU", input_size, hidden_size, *options, 0, device, dtype)
