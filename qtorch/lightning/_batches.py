"""From a batch of any usual form to a network's arguments and a target."""

import inspect
import sys
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

_TARGET_KEYS = ("target", "targets", "y", "label", "labels")
_INPUT_KEYS = ("input", "inputs", "x")
_UNBOUNDED = sys.maxsize


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def split_batch(batch: Any, target_key: str | None) -> tuple[tuple[Any, ...], Tensor]:
    """The inputs, of which a dict counts as one, and the target."""
    if isinstance(batch, Mapping):
        if (key := _target_key(batch, target_key)) is None:
            raise ValueError(
                f"the batch has no target under {target_key or _TARGET_KEYS}, but the keys "
                f"{list(batch)}: name one of those as target_key"
            )
        return ({name: batch[name] for name in batch if name != key},), batch[key]
    if not _is_tuple(batch) or len(batch) < 2:
        got = f"{len(batch)} item" if _is_tuple(batch) else type(batch).__name__
        raise ValueError(f"a batch must be (input, ..., target) or a dict, got {got}")
    return tuple(batch[:-1]), batch[-1]


def without_target(
    batch: Any, network: nn.Module, target_key: str | None, count: int | None
) -> tuple[Any, ...]:
    """The inputs of a batch that may lack its target. ``count`` is their number, if known."""
    if isinstance(batch, Mapping):
        key = _target_key(batch, target_key)
        return ({name: batch[name] for name in batch if name != key},)
    if not _is_tuple(batch):
        return (batch,)
    if _is_tuple(batch[0]) or isinstance(batch[0], Mapping):
        return (batch[0],)
    fewest, most = _arity(network)
    taken = max(min(count or 1, most), fewest, 1)
    if count is None and min(len(batch) - 1, most) > taken:
        # (input, mask, target) and (input, target, id) look alike until a loss was computed.
        warnings.warn(
            f"{type(network).__name__} gets only the first {taken} of the batch's {len(batch)} "
            "items. To give it optional inputs too, nest them, as in ((input, mask), target)",
            stacklevel=1,
        )
    return tuple(batch[:taken])


def call_of(inputs: tuple[Any, ...], network: nn.Module) -> Call:
    if len(inputs) == 1 and isinstance(inputs[0], Mapping):
        return _by_name(inputs[0], network)
    if len(inputs) == 1 and _is_tuple(inputs[0]):
        # A network of one argument takes the tuple whole.
        whole = len(inputs[0]) > 1 and _arity(network)[1] == 1
        inputs = inputs if whole else tuple(inputs[0])
    if len(inputs) > 1 and len(inputs) > (most := _arity(network)[1]):
        raise ValueError(
            f"the batch has {len(inputs)} inputs before its target, which comes last, but "
            f"{type(network).__name__} takes {most}"
        )
    return Call(inputs, {})


def names_its_inputs(module: nn.Module) -> bool:
    """Whether its ``forward`` has no ``*args``, which would only pass them on."""
    return _arity(module)[1] < _UNBOUNDED


def needs_one_input(module: nn.Module) -> bool:
    return _arity(module)[0] <= 1


def _by_name(inputs: Mapping[str, Any], network: nn.Module) -> Call:
    parameters = _parameters(network)
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    tensors = [key for key, value in inputs.items() if isinstance(value, Tensor)]
    unclaimed = [key for key in tensors if key not in names]
    candidates = [key for key in (*names[:1], *_INPUT_KEYS) if key in inputs]
    if not candidates and len(unclaimed) != 1:
        if len(parameters) == 1 and not isinstance(network, nn.Sequential):
            return Call((dict(inputs),), {})  # it takes the dict whole, or says that it does not
        raise ValueError(
            f"the batch has the keys {list(inputs)}, and {type(network).__name__} takes {names}: "
            f"call the first input {(*names, 'x')[0]!r}"
        )
    first = (candidates or unclaimed)[0]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    others = [key for key in inputs if key in names[1:] or (takes_any and key in tensors)]
    if unused := [key for key in tensors if key != first and key not in others]:
        message = f"{type(network).__name__} has no argument for the batch's {unused}"
        warnings.warn(message, stacklevel=1)
    return Call((inputs[first],), {key: inputs[key] for key in others if key != first})


def _target_key(batch: Mapping[str, Any], given: str | None) -> str | None:
    found = [key for key in (_TARGET_KEYS if given is None else [given]) if key in batch]
    if len(found) > 1:
        raise ValueError(f"each of the batch's {found} could be its target: choose by target_key")
    return next(iter(found), None)


def _is_tuple(value: object) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def _parameters(network: nn.Module) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(network.forward).parameters.values())
    except ValueError:  # a scripted module has no signature
        return list(inspect.signature(lambda *args, **kwargs: None).parameters.values())


def _arity(network: nn.Module) -> tuple[int, int]:
    """The fewest and the most positional arguments that it takes."""
    parameters = _parameters(network)
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    unbounded = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    required = sum(p.default is p.empty for p in positional)
    return required, _UNBOUNDED if unbounded else len(positional)
