"""From a quaternion model to one in torch's own layers."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize, prune

import qtorch.nn as ours
from qtorch._core.compat import has_backward_hooks, has_forward_hooks
from qtorch.interop import _real_equivariant as equivariant
from qtorch.interop import _real_norms as norms
from qtorch.interop import _real_shapes as shapes
from qtorch.interop import _real_weights as weighted
from qtorch.interop._converted import PREFIX, Converted, restore
from qtorch.interop._copying import check_model, copied, describe, kept_modules
from qtorch.interop._graphs import NoRealFormError, replace_module_in_place, traced_container
from qtorch.interop._kinds import TransformerEncoder
from qtorch.interop._obstacles import REASON
from qtorch.interop._wrappers import packaged

_Builder = Callable[[Any], nn.Module]


def _of_rank(n: int) -> dict[str, _Builder]:
    per_channel = partial(shapes.componentwise, -1 - n)
    kinds = "AvgPool", "AdaptiveAvgPool", "ReflectionPad", "ReplicationPad", "CircularPad"
    return {
        **dict.fromkeys(kinds, per_channel),
        **dict.fromkeys(("Conv", "ConvTranspose"), weighted.convolution),
        **dict.fromkeys(("MaxPool", "AdaptiveMaxPool"), partial(shapes.max_pool, n)),
        "BatchNorm": partial(norms.batch_norm, n),
        "InstanceNorm": partial(norms.instance_norm, n),
        "Dropout": partial(shapes.dropout, n),
        "ZeroPad": shapes.zero_padding,
    }


#: A model, or a layer that only calls other layers, is traced and needs no entry.
_LAYERS: dict[type, _Builder] = {
    **{getattr(ours, f"Q{k}{n}d"): b for n in (1, 2, 3) for k, b in _of_rank(n).items()},
    **dict.fromkeys((ours.QLinear, ours.QWidelyLinear, ours.QRotationLinear), weighted.dense),
    **dict.fromkeys((ours.QRNN, ours.QLSTM, ours.QGRU), weighted.recurrent),
    **dict.fromkeys((ours.QRNNCell, ours.QLSTMCell, ours.QGRUCell), weighted.recurrent),
    **dict.fromkeys((ours.QLayerNorm, ours.QRMSNorm), norms.trailing_norm),
    **dict.fromkeys((ours.QPixelShuffle, ours.QPixelUnshuffle), shapes.pixel_shuffle),
    ours.QEmbedding: weighted.embedding,
    ours.QMultiheadAttention: weighted.attention,
    ours.QGroupNorm: norms.group_norm,
    ours.QDropout: partial(shapes.dropout, 0),
    ours.QUpsample: partial(shapes.componentwise, 1),
    ours.QFlatten: shapes.flatten,
    ours.QModReLU: shapes.mod_relu,
    ours.QModulus: shapes.modulus,
    ours.QFromReal: shapes.from_real,
    ours.QToReal: shapes.to_real,
    ours.QFromRGB: shapes.from_rgb,
    ours.QToRGB: shapes.to_rgb,
    ours.equivariant.Linear: equivariant.mixing,
    ours.equivariant.Conv1d: equivariant.mixing,
    ours.equivariant.Gate: equivariant.gate,
    ours.equivariant.Norm: equivariant.norm,
    ours.equivariant.Invariants: equivariant.invariants,
    # These keep their quaternion children, which are rewritten after them.
    ours.QTransformerEncoder: lambda m: packaged().Encoder(m.layers, m.norm),
    ours.QTransformerDecoder: lambda m: packaged().Decoder(m.layers, m.norm),
    ours.equivariant.Product: equivariant.product,
}


def to_real(model: nn.Module, *, keep: str | Iterable[str] = ()) -> nn.Module:
    """Copy a quaternion model into torch's own layers, with the same inputs and outputs.

    Use it for tools that know only torch's layers, such as ``quantize_dynamic``, :mod:`torch.fx`,
    TorchScript and low-rank adaptation (LoRA), or for a machine without qtorch. Each quaternion
    weight becomes its real 4×4 block, so the weights are four times as many, and further training
    does not keep their structure.

    A layer that :func:`to_quaternion` converted gets its torch class back. One from
    :mod:`qtorch.nn` becomes a torch layer between reshapes, and a model from
    :mod:`qtorch.models` a :class:`torch.fx.GraphModule`. Your own modules keep their class and
    their ``forward``, so any qtorch function that they call is still called.

    Args:
        model: any module, which is left unchanged.
        keep: names or patterns of modules to leave as they are, as in :func:`to_quaternion`.

    Returns:
        The real copy.

    Raises:
        ValueError: naming each layer that has no real form, such as a filter.

    Example:
        >>> model, x = qtorch.nn.QLinear(2, 3), torch.randn(5, 2, 4)
        >>> real = qtorch.interop.to_real(model)
        >>> real.linear
        Linear(in_features=8, out_features=12, bias=True)
        >>> torch.allclose(real(x), model(x), atol=1e-5)
        True
    """
    check_model(model)
    result = copied(model)
    rewriter = _Rewriter(kept_modules(result, keep))
    with torch.no_grad():
        rewriter.rewrite("", result)
    if rewriter.faults:
        lines = "".join(f"\n  {fault}" for fault in rewriter.faults)
        raise ValueError(
            f"these have no form in torch's layers. Name them in keep to go on:{lines}"
        )
    return result


class _Rewriter:
    def __init__(self, kept: set[nn.Module]) -> None:
        self._done = set(kept)
        self.faults: list[str] = []
        self._real_forms: dict[nn.Parameter, list[nn.Parameter]] = defaultdict(list)

    def rewrite(self, name: str, module: nn.Module) -> None:
        """In place, so that whatever else refers to a layer, such as a plain list, follows."""
        if module in self._done:
            return
        self._done.add(module)
        vars(module).pop(REASON, None)
        sources = dict(module.named_parameters(remove_duplicate=False))
        try:
            self._rewrite_own(module)
        except NoRealFormError as error:
            self.faults.append(f"{describe(name, module)}: {error}")
            return
        self._keep_ties(module, sources)
        for key, child in module.named_children():
            self.rewrite(f"{name}.{key}".lstrip("."), child)

    def _keep_ties(self, module: nn.Module, sources: dict[str, nn.Parameter]) -> None:
        """Equal real forms of one parameter become one parameter."""
        for key, new in list(module.named_parameters(remove_duplicate=False)):
            names = key, PREFIX + key, key.partition(".")[2], key.replace(".", "_")
            source = next((sources[name] for name in names if name in sources), new)
            if source is new or new.is_meta:
                continue
            forms = self._real_forms[source]
            forms.append(next((form for form in forms if torch.equal(form, new)), new))
            path, _, name = key.rpartition(".")
            setattr(module.get_submodule(path), name, forms[-1])

    def _rewrite_own(self, module: nn.Module) -> None:
        if type(module) is TransformerEncoder:
            module.__class__ = nn.TransformerEncoder  # type: ignore[assignment]
        base: Any = next(
            (c for c in type(module).__mro__ if c.__module__.startswith("qtorch.")), None
        )
        if base is None:
            return
        _make_permanent(module)
        if isinstance(module, Converted):
            restore(module)
            return
        package = base.__module__.split(".")[1]
        is_container = package == "models" or (package == "nn" and [*module.children()])
        build = _LAYERS.get(base, traced_container if is_container else None)
        if build is None:
            raise NoRealFormError("torch has no layer that computes the same")
        if type(module).forward is not base.forward or "forward" in vars(module):
            raise NoRealFormError("it has a forward of its own")
        if has_forward_hooks(module):
            raise NoRealFormError("it has forward hooks, which would be lost")
        if has_backward_hooks(module):
            raise NoRealFormError("it has backward hooks, which would be lost")
        replacement, old = build(module), set(module.modules())
        for new in replacement.modules():
            new.training = new.training if new in old else module.training
        replace_module_in_place(module, replacement)


def _make_permanent(layer: nn.Module) -> None:
    """Make pruning and parametrizations permanent, in a layer and in its output projection."""
    for name, _ in list(layer.named_buffers(recurse=False)):
        if name.endswith("_mask") and hasattr(layer, f"{name.removesuffix('_mask')}_orig"):
            prune.remove(layer, name.removesuffix("_mask"))
    if parametrize.is_parametrized(layer):
        # Removal edits the class, which a copy shares with its original.
        kind = type(layer)
        layer.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))
        for name, chain in list(layer.get_submodule("parametrizations").named_children()):
            trains = any(value.requires_grad for value in chain.parameters())
            with torch.enable_grad():  # or a weight made of several would become a buffer
                parametrize.remove_parametrizations(layer, name)
            getattr(layer, name).requires_grad_(trains)
    if isinstance(layer, ours.QMultiheadAttention):
        _make_permanent(layer.out_proj)
