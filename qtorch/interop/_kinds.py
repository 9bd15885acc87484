"""The kinds of layer that can be converted. Each runs our fast op on views of its real tensors."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from qtorch._core.checks import check_real, check_trailing
from qtorch._core.compat import WithoutFlatWeights
from qtorch._ops.feature_maps import as_quaternion, as_real
from qtorch.algebra._product import conj
from qtorch.interop._converted import PREFIX, Converted, expand, nearest
from qtorch.interop._read_only import with_plain_weights
from qtorch.nn import functional
from qtorch.nn._cells import run_cell
from qtorch.nn._heads import SEPARATE, attend_by_heads, check_inputs, project
from qtorch.nn._recurrent import parameter_names, run_layers
from qtorch.nn.functional._conv_plan import convolution


def _grouped(name: str, real: Tensor, features: int) -> Tensor:
    check_trailing(name, real, features)
    return real.unflatten(-1, (features // 4, 4))


def _grouped_bias(bias: Tensor | None) -> Tensor | None:
    return None if bias is None else bias.reshape(-1, 4)


class Dense(Converted):
    _size_names = "in_features", "out_features"

    def forward(self, input: Tensor) -> Tensor:
        self._check_slots()
        if isinstance(input, Tensor) and input.is_nested:
            return super().forward(input)
        rows = _grouped("input", input, self.in_features)
        return functional.linear(rows, self.quaternion_weight, _grouped_bias(self.bias)).flatten(-2)


class TransposedDense(Converted):
    """Hugging Face's ``Conv1D``, a dense layer whose weight is ``(in, out)``."""

    @classmethod
    def sizes(cls, layer: Any) -> dict[str, int]:
        return dict(zip(("nx", "nf"), layer.weight.shape, strict=True))

    def _expand(self, weight: Tensor) -> Tensor:
        return expand(weight).T.contiguous()

    def _nearest(self, real: Tensor) -> Tensor:
        return nearest(real.T)

    def forward(self, x: Tensor) -> Tensor:
        self._check_slots()
        weight = self.quaternion_weight
        rows = _grouped("x", x, 4 * weight.shape[1])
        return functional.linear(rows, weight, _grouped_bias(self.bias)).flatten(-2)


class Convolution(Converted):
    #: Whether the output is always channels-last, or else laid out as torch's would be.
    channels_last: bool = False

    @classmethod
    def sizes(cls, layer: Any) -> dict[str, int]:
        share = " / groups" if layer.groups > 1 else ""
        names = "in_channels", "out_channels"
        return {name + share: getattr(layer, name) // layer.groups for name in names}

    # A transposed convolution's weight is (in, out), and a block's transpose is the conjugate's.
    def _expand(self, weight: Tensor) -> Tensor:
        return expand(conj(weight) if self.transposed else weight)

    def _nearest(self, real: Tensor) -> Tensor:
        return conj(nearest(real)) if self.transposed else nearest(real)

    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        self._check_slots()
        if output_size is not None:
            return super().forward(input, output_size)
        check_real("input", input)
        spatial = len(self.kernel_size)
        batched = input.ndim == spatial + 2
        maps = input if batched else input.unsqueeze(0)
        if maps.ndim != spatial + 2 or maps.shape[1] != self.in_channels:
            raise ValueError(
                f"input must have {self.in_channels} channels and then {spatial} spatial "
                f"dimensions, got shape {tuple(input.shape)}"
            )
        geometry = self.stride, self.padding, self.dilation, self.groups
        operands = as_quaternion(maps), self.quaternion_weight, _grouped_bias(self.bias)
        extra = self.output_padding if self.transposed else None
        output = as_real(
            convolution(spatial, *operands, *geometry, "auto", extra, self.padding_mode)
        )
        if not (self.channels_last or (spatial > 1 and batched and maps.stride(1) == 1)):
            output = output.contiguous()
        return output if batched else output.squeeze(0)


class Attention(Converted):
    _size_names = "embed_dim", "kdim", "vdim"

    @staticmethod
    def weight_names(layer: Any) -> list[str]:
        return list(SEPARATE) if layer.in_proj_weight is None else ["in_proj_weight"]

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        self._check_slots()
        options = key_padding_mask, need_weights, attn_mask, average_attn_weights, is_causal
        if isinstance(query, Tensor) and query.is_nested:
            return with_plain_weights(partial(super().forward, query, key, value, *options))
        # Keep identical inputs identical, so that self-attention projects them in one product.
        q = _grouped("query", query, self.embed_dim)
        k = q if key is query else _grouped("key", key, self.kdim)
        v = k if value is key else _grouped("value", value, self.vdim)
        check_inputs((q, k, v), [n // 4 for n in self.sizes(self).values()], self.batch_first)
        matrices = [getattr(self, PREFIX + name) for name in self._real_names]
        projections = project((q, k, v), matrices, _grouped_bias(self.in_proj_bias))
        mixed, weights = attend_by_heads(self, projections, *options)
        return self.out_proj(mixed.reshape(query.shape)), weights


class Cell(Converted):
    _size_names = "input_size", "hidden_size"

    @staticmethod
    def weight_names(layer: Any) -> list[str]:
        return ["weight_ih", "weight_hh"]

    def forward(self, input: Tensor, hx: Any = None) -> Any:
        self._check_slots()
        if isinstance(self, nn.RNNCell):
            mode = f"RNN_{self.nonlinearity.upper()}"
        else:
            mode = "LSTM" if isinstance(self, nn.LSTMCell) else "GRU"
        state = run_cell(
            mode,
            (self.input_size // 4, self.hidden_size // 4),
            (self.quaternion_weight_ih, _grouped_bias(self.bias_ih)),
            (self.quaternion_weight_hh, _grouped_bias(self.bias_hh)),
            _grouped("input", input, self.input_size),
            _grouped_state(hx, self.hidden_size, self.hidden_size),
        )
        return _each(_flattened, state)


class Recurrent(Converted, WithoutFlatWeights):
    _size_names = "input_size", "hidden_size", "proj_size"

    @staticmethod
    def weight_names(layer: Any) -> list[str]:
        roles = [pair for names in parameter_names(layer) for pair in names.items()]
        return [name for role, name in roles if role.startswith("weight")]

    def forward(self, input: Any, hx: Any = None) -> tuple[Any, Any]:
        self._check_slots()
        weights = [
            {
                role: getattr(self, PREFIX + name if role.startswith("weight") else name)
                for role, name in names.items()
            }
            for names in parameter_names(self)
        ]
        results = run_layers(
            self,
            (self.input_size // 4, self.hidden_size // 4, self.proj_size // 4),
            weights,
            _each(lambda real: _grouped("input", real, self.input_size), input),
            _grouped_state(hx, self.proj_size or self.hidden_size, self.hidden_size),
        )
        return _each(_flattened, results[0]), _each(_flattened, results[1])


class TransformerEncoder(nn.TransformerEncoder):
    """torch's, which in evaluation skips padded positions only if its weights are plain tensors."""

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        call = partial(super().forward, *args, **kwargs)
        return call() if self.training else with_plain_weights(call)


def _flattened(q: Tensor) -> Tensor:
    return q.flatten(-2)


def _grouped_state(hx: Any, width: int, cell_width: int) -> Any:
    if isinstance(hx, (tuple, list)) and len(hx) == 2:
        return _grouped("hx[0]", hx[0], width), _grouped("hx[1]", hx[1], cell_width)
    return None if hx is None else _grouped("hx", hx, width)


def _each(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, PackedSequence):
        return PackedSequence(function(value.data), *value[1:])
    return tuple(map(function, value)) if isinstance(value, tuple) else function(value)


_CONVOLUTIONS = [getattr(nn, f"Conv{kind}{n}d") for kind in ("", "Transpose") for n in (1, 2, 3)]
_KINDS: dict[type, type[Converted]] = {
    nn.Linear: Dense,
    nn.MultiheadAttention: Attention,
    **dict.fromkeys(_CONVOLUTIONS, Convolution),
    **dict.fromkeys((nn.RNN, nn.LSTM, nn.GRU), Recurrent),
    **dict.fromkeys((nn.RNNCell, nn.LSTMCell, nn.GRUCell), Cell),
}


def kind_of(module: nn.Module) -> tuple[type[Converted], type] | None:
    """How to convert it, and the class among its bases whose work that replaces."""
    for base in type(module).__mro__:
        if base in _KINDS:
            return _KINDS[base], base
        if base.__name__ == "Conv1D" and base.__module__.startswith("transformers."):
            return TransposedDense, base
    return None
