"""Wrappers that make torch's sequence layers and norms act as ours do, and that need only torch.

An fx graph cannot hold them, as they branch on optional arguments or on the mode. So a pickle
carries this file as a :mod:`torch.package`: it must import nothing from qtorch, and TorchScript
must compile it.
"""

import copy
import io
import linecache
from functools import cache
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, fx, nn
from torch import distributed as dist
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


def _widened(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, own: Tensor, group: Any) -> Tensor:
        ctx.group, total = group, own.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _SumOverRanks.apply(grad, ctx.group), None


class BatchNorm(Wrapper):
    """A norm that takes one variance for a quaternion's components, where torch's takes four.

    Its one child is torch's norm of four times the channels. That holds the mode, the settings and
    the tensors, so that tools which freeze, recalibrate or synchronise torch's norms work on it.
    ``dim`` is the channels' dimension, counting the trailing 4.
    """

    __jit_unused_properties__ = ("norm",)
    if TYPE_CHECKING:
        children: Any

    def __init__(
        self, layer: nn.Module, dim: int, synchronize: bool = False, process_group: Any = None
    ) -> None:
        super().__init__()
        self.add_module(type(layer).__name__.lower(), layer)
        self.dim, self.synchronize, self.process_group = dim, synchronize, process_group

    @property
    def norm(self) -> nn.Module:
        """The path by which a graph calls it, if it was traced alone."""
        return self

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            # As a leaf of a traced graph, it still follows train() and eval().
            if isinstance(input, fx.Proxy):
                path = input.tracer.path_of_module(self) or "norm"
                return input.tracer.create_proxy("call_module", path, (input,), {})
        maps = input.movedim(self.dim, -2)
        for layer in self.children():  # TorchScript's only way to a child whose name varies
            if layer.training or layer.running_mean is None:
                maps = self._by_input(maps)
            else:
                maps = self._by_running(maps)
        return maps.movedim(-2, self.dim)

    def _by_running(self, maps: Tensor) -> Tensor:
        dim = self.dim if self.dim > 0 else self.dim + 1
        for layer in self.children():
            maps = grouped(layer(maps.flatten(-2).movedim(-1, dim)).movedim(dim, -1))
        return maps

    def _by_input(self, maps: Tensor) -> Tensor:
        rows = self._as_rows(_widened(maps))
        count = self._total(rows.new_ones(1) * rows.size(1))
        if self._group() is None and rows.size(1) == 1:
            raise ValueError("a norm's statistics need more than one value per channel")
        mean = self._centre(self._total(rows.sum(1, True)) / count.clamp(min=1))
        centred = rows - mean
        spread = self._total(self._squares(centred).sum(1, True)) / count.clamp(min=1)
        if rows.size(0) > 0:
            self._track(mean.detach().mean([0, 1]), spread.detach().mean([0, 1]), count)
        return self._scaled(centred, spread).reshape_as(maps).to(maps.dtype)

    def _as_rows(self, maps: Tensor) -> Tensor:
        """``(sets, rows, channels, 4)``, where each set has statistics of its own."""
        return maps.unsqueeze(0).unsqueeze(0).flatten(1, -3)

    def _centre(self, mean: Tensor) -> Tensor:
        return mean

    def _squares(self, centred: Tensor) -> Tensor:
        return centred.square().mean(-1, True)

    def _unbiased(self, spread: Tensor, factor: Tensor) -> Tensor:
        return spread * factor

    def _running_spread(self, running_var: Tensor) -> Tensor:
        return grouped(running_var)

    def _scaled(self, centred: Tensor, spread: Tensor) -> Tensor:
        for layer in self.children():
            centred = centred * (spread + layer.eps).rsqrt()
            if layer.weight is not None:
                centred = centred * grouped(layer.weight) + grouped(layer.bias)
        return centred

    def _track(self, mean: Tensor, spread: Tensor, count: Tensor) -> None:
        for layer in self.children():
            if layer.running_mean is not None:  # noqa: SIM102
                if layer.training and layer.track_running_stats:
                    share = self._share(layer.num_batches_tracked, layer.momentum, count)
                    unbiased = self._unbiased(spread, count / (count - 1).clamp(min=1))
                    _move(grouped(layer.running_mean), mean, share)
                    _move(self._running_spread(layer.running_var), unbiased, share)

    def _share(self, batches: Tensor, momentum: float | None, count: Tensor) -> Tensor:
        """The batch's share in the running statistics. It is a tensor, so that no device waits."""
        batches.add_(1)
        counts = (count > 1).to(count.dtype)
        return counts / batches if momentum is None else counts * momentum

    def _total(self, own: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if self._group() is not None:
                return _SumOverRanks.apply(own, self._group())
        return own

    def _group(self) -> Any:
        """The ranks that share this batch's statistics, or None if this one is alone."""
        if torch.jit.is_scripting():
            if self.synchronize and self.training:
                raise RuntimeError("TorchScript cannot synchronise a norm. Train it unscripted")
        else:
            layer = next(self.children())
            owner: Any = layer if isinstance(layer, nn.SyncBatchNorm) else self
            shares = layer.training and (owner is layer or self.synchronize)
            if shares and dist.is_available() and dist.is_initialized():
                group = owner.process_group or dist.group.WORLD
                return group if dist.get_world_size(group) > 1 else None
        return None


def _move(running: Tensor, seen: Tensor, share: Tensor) -> None:
    running.copy_(running.to(seen.dtype).lerp(seen, share.to(seen.dtype)))


class InstanceNorm(BatchNorm):
    def _as_rows(self, maps: Tensor) -> Tensor:
        return maps.unsqueeze(0).flatten(0, self.dim - 1).flatten(1, -3)

    def _share(self, batches: Tensor, momentum: float | None, count: Tensor) -> Tensor:
        return (count > 1).to(count.dtype) * (0.0 if momentum is None else momentum)


class _OwnScaling(BatchNorm):
    """A norm whose scaling is not torch's in evaluation either. It holds its own parameters."""

    if TYPE_CHECKING:  # TorchScript takes their types from their values
        weight: Tensor | None
        vector_weight: Tensor
        bias: Tensor | None
        running_covariance: Tensor
        _fixed_map: tuple[str, ...]
        _from_fixed_map: Any

    def _by_running(self, maps: Tensor) -> Tensor:
        output = _widened(maps)
        for layer in self.children():
            if layer.running_mean is not None:
                spread = _widened(self._running_spread(layer.running_var))
                output = self._scaled(output - grouped(layer.running_mean), spread)
        return output.to(maps.dtype)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Release 0.2.0 stored only the fixed map that the norm is in evaluation."""
        keys = [prefix + name for name in self._fixed_map]
        if all(key in state for key in keys):
            ((child, layer),) = self.named_children()
            old = [state.pop(key).double() for key in keys]
            own, mean, variance = self._from_fixed_map(layer.eps, *old)
            own |= {f"{child}.running_mean": mean.flatten(), f"{child}.running_var": variance}
            own[f"{child}.num_batches_tracked"] = layer.num_batches_tracked
            for name, like in self.state_dict().items():
                state[prefix + name] = own[name].reshape(like.shape).to(like.dtype)
        super()._load_from_state_dict(state, prefix, *others)


class WhiteningNorm(_OwnScaling):
    _fixed_map = ("mean", "matrix", "bias")

    def _from_fixed_map(self, eps: float, mean: Tensor, matrix: Tensor, bias: Tensor) -> Any:
        identity = torch.eye(4).to(matrix).expand_as(matrix)
        loaded = identity if self.weight is not None else (matrix.mT @ matrix).inverse()
        covariance = loaded - eps * identity
        share = 32 * torch.finfo(_widened(self.running_covariance).dtype).eps
        covariance -= (covariance * identity).sum([-2, -1], True) * identity / (4 + 1 / share)
        own = {"weight": matrix, "bias": bias, "running_covariance": covariance}
        return own, mean, torch.ones_like(mean)

    def _squares(self, centred: Tensor) -> Tensor:
        return centred.unsqueeze(-1) * centred.unsqueeze(-2)

    def _running_spread(self, running_var: Tensor) -> Tensor:
        return running_var if self.running_covariance is None else self.running_covariance

    def _scaled(self, centred: Tensor, spread: Tensor) -> Tensor:
        identity = torch.eye(4, dtype=spread.dtype, device=spread.device)
        rounding = 2.0**-52 if spread.dtype == torch.float64 else 2.0**-23
        loading = 32 * rounding * (spread * identity).sum([-2, -1], True)
        for layer in self.children():
            loading = loading + layer.eps
        matrix = _inverse_cholesky(spread + loading * identity, identity)
        # Sums of products, which autocast leaves in full precision.
        if self.weight is not None:
            matrix = (self.weight.unsqueeze(-1) * matrix.unsqueeze(-3)).sum(-2)
        output = (matrix * centred.unsqueeze(-2)).sum(-1)
        return output if self.bias is None else output + self.bias


def _inverse_cholesky(matrix: Tensor, identity: Tensor) -> Tensor:
    """L⁻¹ where L Lᵀ is the 4×4 matrix. By elimination, as ONNX has no factorisation."""
    both, rows = torch.cat([matrix, identity.expand_as(matrix)], -1), []
    for k in range(4):
        row = both.narrow(-2, k, 1)
        scale = row.narrow(-1, k, 1).rsqrt()
        rows.append(row * scale)
        both = both - both.narrow(-1, k, 1) * scale * rows[k]
    return torch.cat(rows, -2).narrow(-1, 4, 4)


class EquivariantNorm(_OwnScaling):
    _fixed_map = ("gain", "offset")

    def _from_fixed_map(self, eps: float, gain: Tensor, offset: Tensor) -> Any:
        if self.weight is None:
            return {}, -offset / gain, gain**-2 - eps
        own = {"weight": gain[:, 0], "vector_weight": gain[:, 1], "bias": offset[:, 0]}
        return own, torch.zeros_like(gain), torch.ones_like(gain) - eps

    def _centre(self, mean: Tensor) -> Tensor:
        return nn.functional.pad(mean[..., :1], [0, 3])

    def _squares(self, centred: Tensor) -> Tensor:
        squares = centred.square()
        return _by_part(squares[..., :1], squares[..., 1:].mean(-1, True))

    def _unbiased(self, spread: Tensor, factor: Tensor) -> Tensor:
        return _by_part(spread[..., :1] * factor, spread[..., 1:2])

    def _scaled(self, centred: Tensor, spread: Tensor) -> Tensor:
        for layer in self.children():
            spread = spread + layer.eps
        gain = spread.rsqrt()
        if self.weight is not None:
            gain = gain * _by_part(self.weight, self.vector_weight)
        output = centred * gain
        return output if self.bias is None else output + nn.functional.pad(self.bias, [0, 3])


def _by_part(real: Tensor, vector: Tensor) -> Tensor:
    return torch.cat([real, vector, vector, vector], -1)
