"""Pruning by whole quaternions, in torch's own format of masks and hooks."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized
from torch.nn.utils.prune import custom_from_mask

from qtorch._core.checks import check_range
from qtorch._core.numerics import length, widen
from qtorch._core.parameters import holds_quaternions
from qtorch.nn.utils._checks import AnyModule, named_tensor

_Place = tuple[nn.Module, str]


def prune(
    module: AnyModule, name: str, amount: float, importance_scores: Tensor | None = None
) -> AnyModule:
    """Zero the quaternions of least modulus in a parameter, and keep them at zero in training.

    This is :func:`torch.nn.utils.prune.l1_unstructured` by whole quaternions. As there, a parameter
    ``weight`` becomes ``weight_orig``, which a hook multiplies by ``weight_mask`` before each call.
    :func:`torch.nn.utils.prune.remove` makes the pruning permanent. A real parameter is pruned
    number by number.

    Args:
        module: the layer, which is changed in place.
        name: the name of its parameter, which must not be parametrized.
        amount: how many of the quaternions that are still unpruned to prune: a float is a fraction,
            and an int is a number.
        importance_scores: values whose magnitudes are ranked in place of the parameter's. Random
            ones prune at random.

    Returns:
        The same module.

    Shape:
        - importance_scores: the parameter's shape, or for quaternions also that shape without its 4

    Example:
        >>> layer = qtorch.nn.utils.prune(qtorch.nn.QLinear(4, 5), "weight", 0.25)
        >>> (layer.weight == 0).all(-1).sum()  # a quarter of 20 quaternions
        tensor(5)
    """
    place: _Place = module, name
    global_prune([place], amount, None if importance_scores is None else {place: importance_scores})
    return module


def global_prune(
    parameters: Iterable[_Place],
    amount: float,
    importance_scores: Mapping[_Place, Tensor] | None = None,
) -> None:
    """Prune the smallest quaternions of several parameters, ranked together.

    This is :func:`torch.nn.utils.prune.global_unstructured` by whole quaternions. It changes the
    modules in place, as :func:`prune` does. A quaternion and a real number each count as one entry.
    Entries are ranked by the root mean square of their components, which for a quaternion is half
    its modulus.

    Args:
        parameters: pairs of a module and the name of its parameter.
        amount: how many of all the entries that are still unpruned to prune: a float is a fraction,
            and an int is a number.
        importance_scores: a mapping from any of the pairs to values whose magnitudes are ranked in
            place of that parameter's.

    Shape:
        - each of the scores: its parameter's shape, or for quaternions also that without its 4

    Example:
        The layer with the smaller weights loses more of them:

        >>> large, small = qtorch.nn.QLinear(4, 5), qtorch.nn.QLinear(5, 2)
        >>> _ = small.weight.detach().mul_(1e-4)
        >>> qtorch.nn.utils.global_prune([(large, "weight"), (small, "weight")], 12)
        >>> [int((layer.weight == 0).all(-1).sum()) for layer in (large, small)]
        [2, 10]
    """
    places, scores = list(dict.fromkeys(map(_checked_place, parameters))), importance_scores or {}
    if not places:
        raise ValueError("parameters must name at least one parameter, got none")
    entries = [_entries(*place, scores.get(place)) for place in places]
    device = entries[0].scores.device
    remaining = torch.cat([entry.scores[entry.kept].to(device) for entry in entries])
    check_range("amount", amount, 0, len(remaining) if isinstance(amount, Integral) else 1, "[]")
    count = int(amount) if isinstance(amount, Integral) else round(float(amount) * len(remaining))
    survives = torch.ones_like(remaining, dtype=torch.bool)
    survives[remaining.argsort(stable=True)[:count]] = False
    shares = survives.split([int(entry.kept.sum()) for entry in entries])
    for (module, name), (_, kept), share in zip(places, entries, shares, strict=True):
        mask = kept.masked_scatter(kept, share.to(kept.device))
        custom_from_mask(module, name, mask.expand_as(getattr(module, name)))


class _Entries(NamedTuple):
    """Each entry's score, and whether it is still unpruned. Quaternions have a trailing 1."""

    scores: Tensor
    kept: Tensor


def _checked_place(place: _Place) -> _Place:
    if not isinstance(place, (tuple, list)) or len(place) != 2:
        raise TypeError(f"parameters must hold pairs (module, name), got {type(place).__name__}")
    module, name = place
    if is_parametrized(module, name) or not isinstance(_original(module, name), nn.Parameter):
        raise ValueError(
            f"{name} of {type(module).__name__} is not a parameter, so it cannot be pruned. If it "
            "is parametrized, call torch.nn.utils.parametrize.remove_parametrizations first"
        )
    return module, name


def _original(module: nn.Module, name: str) -> Tensor:
    # After earlier pruning, the attribute itself is only as fresh as the last forward pass.
    return named_tensor(module, f"{name}_orig" if hasattr(module, f"{name}_mask") else name)


@torch.no_grad()
def _entries(module: nn.Module, name: str, scores: Tensor | None) -> _Entries:
    original = _original(module, name)
    kept = getattr(module, f"{name}_mask", torch.ones_like(original)) != 0
    quaternions = holds_quaternions(module, name, original)
    shapes = {original.shape, original.shape[:-1]} if quaternions else {original.shape}
    if scores is None:
        scores = original * kept
    elif not isinstance(scores, Tensor) or scores.shape not in shapes:
        expected = " or ".join(str(tuple(shape)) for shape in sorted(shapes))
        got = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(f"importance_scores for {name} must have shape {expected}, got {got}")
    scores = widen(scores.to(original.device) * 1.0).abs()
    if not quaternions:
        return _Entries(scores, kept)
    whole = length(scores) / 2 if scores.shape == original.shape else scores.unsqueeze(-1)
    return _Entries(whole, kept.any(-1, keepdim=True))
