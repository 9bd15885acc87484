"""Wrappers that give torch's sequence layers a trailing 4, and that need only torch.

An fx graph cannot hold them, as they branch on optional arguments. So a pickle carries this file
as a :mod:`torch.package`: it must import nothing from qtorch, and TorchScript must compile it.
"""

import copy
import io
import linecache
from functools import cache
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.package import PackageExporter, PackageImporter


class _Deferred:
    """Is unpickled as ``function(*arguments)``."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.call = function, arguments

    def __reduce__(self) -> Any:
        return self.call


@cache
def _package() -> _Deferred:
    with PackageExporter(archive := io.BytesIO()) as exporter:
        exporter.extern("**")
        exporter.save_source_string("wrappers", "".join(linecache.getlines(__file__, globals())))
    importer = _Deferred(PackageImporter, _Deferred(io.BytesIO, archive.getvalue()))
    return _Deferred(methodcaller("import_module", "wrappers"), importer)


@cache
def packaged() -> Any:
    """This module as unpickling gives it, so that its classes are no longer qtorch's."""
    return copy.deepcopy(_package())


class Wrapper(nn.Module):
    def __reduce__(self) -> Any:
        kind = _Deferred(getattr, _package(), type(self).__name__)
        return object.__new__, (kind,), dict(vars(self))

    def __copy__(self) -> "Wrapper":
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate


def grouped(real: Tensor) -> Tensor:
    return real.unflatten(-1, (-1, 4))


class Recurrent(Wrapper):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, input: Tensor, hx: Tensor | None = None) -> tuple[Tensor, Tensor]:
        output, h = self.layer(self._in(input), None if hx is None else hx.flatten(-2))
        return self._out(output), grouped(h)

    def flatten_parameters(self) -> None:
        """Accepted, as by the quaternion layer."""

    def _in(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if isinstance(input, PackedSequence):
                return PackedSequence(input.data.flatten(-2), *input[1:])
        return input.flatten(-2)

    def _out(self, output: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if isinstance(output, PackedSequence):
                return PackedSequence(grouped(output.data), *output[1:])
        return grouped(output)


class LSTM(Recurrent):
    def forward(  # type: ignore[override]
        self, input: Tensor, hx: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        state = None if hx is None else (hx[0].flatten(-2), hx[1].flatten(-2))
        output, final = self.layer(self._in(input), state)
        return self._out(output), (grouped(final[0]), grouped(final[1]))


class RecurrentCell(Recurrent):
    def forward(self, input: Tensor, hx: Tensor | None = None) -> Tensor:  # type: ignore[override]
        return grouped(self.layer(input.flatten(-2), None if hx is None else hx.flatten(-2)))


class LSTMCell(Recurrent):
    def forward(  # type: ignore[override]
        self, input: Tensor, hx: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        state = None if hx is None else (hx[0].flatten(-2), hx[1].flatten(-2))
        final = self.layer(input.flatten(-2), state)
        return grouped(final[0]), grouped(final[1])


class Attention(Wrapper):
    def __init__(self, layer: nn.MultiheadAttention) -> None:
        super().__init__()
        self.layer, self.time = layer, -3 if layer.batch_first else 0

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
        if attn_mask is None and is_causal:  # torch's layer needs the mask itself
            size = [query.size(self.time), key.size(self.time)]
            attn_mask = query.new_ones(size, dtype=torch.bool).triu(1)
        results = self.layer(
            query.flatten(-2),
            key.flatten(-2),
            value.flatten(-2),
            key_padding_mask,
            need_weights,
            attn_mask,
            average_attn_weights,
        )
        return grouped(results[0]), results[1]


class Encoder(Wrapper):
    def __init__(self, layers: nn.Module, norm: nn.Module | None) -> None:
        super().__init__()
        self.layers: Any = layers
        self.norm = nn.Identity() if norm is None else norm

    def forward(
        self,
        src: Tensor,
        mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        is_causal: bool | None = None,
    ) -> Tensor:
        for layer in self.layers:
            src = layer(src, mask, src_key_padding_mask, False if is_causal is None else is_causal)
        return self.norm(src)


class Decoder(Encoder):
    def forward(  # type: ignore[override]
        self,
        tgt: Tensor,
        memory: Tensor,
        tgt_mask: Tensor | None = None,
        memory_mask: Tensor | None = None,
        tgt_key_padding_mask: Tensor | None = None,
        memory_key_padding_mask: Tensor | None = None,
        tgt_is_causal: bool | None = None,
        memory_is_causal: bool = False,
    ) -> Tensor:
        masks = tgt_mask, memory_mask, tgt_key_padding_mask, memory_key_padding_mask
        causal = False if tgt_is_causal is None else tgt_is_causal
        for layer in self.layers:
            tgt = layer(tgt, memory, *masks, causal, memory_is_causal)
        return self.norm(tgt)
