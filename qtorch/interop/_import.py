"""Trained weights from other quaternion libraries."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_option
from qtorch.algebra._layout import from_blocks
from qtorch.algebra._product import conj
from qtorch.nn import QFromReal, QLinear, QToReal
from qtorch.nn._conv import _ConvBase

_COMPONENTS = ("r_weight", "i_weight", "j_weight", "k_weight")


def import_weights(model: nn.Module, state_dict: Mapping[str, Tensor], *, source: str) -> None:
    """Load weights that another quaternion library trained into a model built from qtorch's layers.

    Those libraries store a weight as four tensors, ``r_weight`` to ``k_weight``. For linear and
    convolution layers, these are joined and reordered so that the layer computes the same. Every
    other key, such as a real layer's, must match the model's own.

    Their layers lay features out in blocks: all real parts, then all i parts, and so on. So each
    :class:`~qtorch.nn.QToReal` and :class:`~qtorch.nn.QFromReal` must have ``layout="blocks"``.

    Args:
        model: one layer or a whole model, whose submodules have the original's names. It is
            changed in place.
        state_dict: the original model's state dict.
        source: its library: ``"orkis"`` (Orkis Research's), ``"speechbrain"`` or ``"htorch"``.

    Raises:
        ValueError: listing every missing, extra and misshapen key. Also for a parametrized weight,
            another layout, a grouped convolution, or a transposed one that is not from Orkis. The
            model is then unchanged.

    Shape:
        - each part of a linear weight: ``(in_features, out_features)``
        - each part of a convolution's: ``(out_channels, in_channels, *kernel_size)``, with the
          first two swapped in hTorch and in a transposed convolution
        - a bias: ``(4 out_features,)`` or ``(4 out_channels,)``, in blocks

    Example:
        >>> theirs = {f"{c}_weight": torch.full((1, 2), n + 1.0) for n, c in enumerate("rijk")}
        >>> theirs["bias"] = torch.arange(8.0)
        >>> layer = qtorch.nn.QLinear(1, 2)
        >>> qtorch.interop.import_weights(layer, theirs, source="orkis")
        >>> layer.weight[0, 0].tolist(), layer.bias[0].tolist()
        ([1.0, 2.0, 3.0, 4.0], [0.0, 2.0, 4.0, 6.0])
    """
    check_option("source", source, ("orkis", "speechbrain", "htorch"))
    for name, module in model.named_modules():
        if isinstance(module, QFromReal | QToReal) and module.layout != "blocks":
            raise ValueError(
                f"{name} has layout={module.layout!r}, but {source} lays features out in blocks. "
                'Pass layout="blocks". If only your own data meets it, change it after the import'
            )
    layers = {
        f"{name}." if name else "": module
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, QLinear | _ConvBase)
    }
    given, own = dict(state_dict), model.state_dict()
    shapes = {key: tuple(value.shape) for key, value in own.items() if isinstance(value, Tensor)}
    for prefix, layer in layers.items():
        _check_convertible(prefix, layer, source)
        if shapes.pop(f"{prefix}weight", None) is None:
            raise ValueError(
                f"{prefix}weight is parametrized: import first, and parametrize afterwards"
            )
        shapes |= {
            prefix + name: tuple(_swapped(layer.weight, layer, source).shape[:-1])
            for name in _COMPONENTS
        }
        bias = given.get(f"{prefix}bias")
        if layer.bias is not None:
            shapes[f"{prefix}bias"] = (layer.bias.numel(),)
        elif isinstance(bias, Tensor) and source == "speechbrain" and not bias.any():
            del given[f"{prefix}bias"]  # its stand-in for no bias
    _check_keys(given, shapes, {k for k, v in own.items() if not isinstance(v, Tensor)}, source)

    for prefix, layer in layers.items():
        weight = torch.stack([given.pop(prefix + name) for name in _COMPONENTS], -1)
        # Their transposed convolution transposes the real form too, which conjugates the weight.
        weight = conj(weight) if isinstance(layer, _ConvBase) and layer.transposed else weight
        given[f"{prefix}weight"] = _swapped(weight, layer, source)
        if layer.bias is not None:
            given[f"{prefix}bias"] = from_blocks(given[f"{prefix}bias"], 0)
    model.load_state_dict(given)


def _swapped(weight: Tensor, layer: nn.Module, source: str) -> Tensor:
    """Between (out, in) and the (in, out) of every linear layer, and of hTorch's convolutions."""
    return weight.transpose(0, 1) if isinstance(layer, QLinear) or source == "htorch" else weight


def _check_convertible(prefix: str, layer: nn.Module, source: str) -> None:
    name = prefix.rstrip(".") or "the layer"
    if isinstance(layer, _ConvBase) and layer.groups > 1:
        raise ValueError(
            f"{name} has groups={layer.groups}. {source}'s groups split a quaternion's components "
            "apart, so no quaternion convolution computes the same"
        )
    if isinstance(layer, _ConvBase) and layer.transposed and source != "orkis":
        raise ValueError(
            f"{name} is a transposed convolution, which can be imported from orkis only"
        )


def _check_keys(
    given: Mapping[str, Tensor],
    shapes: Mapping[str, tuple[int, ...]],
    others: set[str],
    source: str,
) -> None:
    def shape_of(key: str) -> object:
        return (
            tuple(given[key].shape) if isinstance(given[key], Tensor) else type(given[key]).__name__
        )

    faults = {
        "missing": [key for key in (*shapes, *others) if key not in given],
        "extra": [key for key in given if key not in shapes and key not in others],
        "misshapen": [
            f"{key} is {shape_of(key)}, expected {shape}"
            for key, shape in shapes.items()
            if key in given and shape_of(key) != shape
        ],
    }
    if any(faults.values()):
        lines = [f"  {kind}: {'; '.join(keys)}" for kind, keys in faults.items() if keys]
        raise ValueError("\n".join([f"the {source} state dict does not fit the model:", *lines]))
