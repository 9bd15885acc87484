"""The rule for a batch: it holds a target, and the rest are the arguments of ``forward``."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

#: Positional arguments, and keyword arguments.
Arguments = tuple[tuple[Any, ...], dict[str, Any]]

#: What each item of a labelled tuple looks like, or a dict's keys.
Layout = list[str]

_TARGET_KEYS = ("target", "targets", "y", "label", "labels")
_FIRST_INPUT_KEYS = ("input", "inputs", "x")
_TOO_MANY = (
    "the batch has {} items, but inputs_in_a_batch = {}: leave out all others but the target"
)


class Forward:
    """The arguments that a module's ``forward`` takes."""

    def __init__(self, module: nn.Module) -> None:
        try:
            signature = inspect.signature(module.forward)
        except ValueError:  # a scripted module has none
            signature = inspect.signature(lambda *args, **kwargs: None)
        every = signature.parameters.values()
        positional = [p for p in every if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self.module, self.owner = module, type(module).__name__
        self.names = [p.name for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self.var_args = any(p.kind is p.VAR_POSITIONAL for p in every)
        self.var_kwargs = any(p.kind is p.VAR_KEYWORD for p in every)
        self.required = sum(p.default is p.empty for p in positional)
        self._positional = len(positional)

    def has_room_for(self, count: int) -> bool:
        return self.var_args or count <= self._positional

    def takes_apart(self, inputs: Any) -> bool:
        """Whether it has arguments for more than one of a tuple's items or a dict's entries."""
        by_name = isinstance(inputs, Mapping) and (self.var_kwargs or len(self.names) > 1)
        return by_name or self.has_room_for(2)

    def bind(self, inputs: Any) -> Arguments:
        """Pass a tuple's items in order, and a dict's entries by name."""
        if isinstance(inputs, Mapping):
            return self._by_name(inputs)
        if not self.has_room_for(len(inputs)):
            raise ValueError(
                f"the batch has {len(inputs)} inputs before its target, which comes last, but "
                f"{self.owner} takes {self._positional}: leave the others out of the batch"
            )
        return tuple(inputs), {}

    def _by_name(self, inputs: Mapping[str, Any]) -> Arguments:
        named = {key: inputs[key] for key in self.names[1:] if key in inputs}
        rest = [key for key in inputs if key not in named and not is_text(inputs[key])]
        aliases = [key for key in _FIRST_INPUT_KEYS if key not in named]
        firsts = [key for key in (*self.names[:1], *aliases) if key in inputs]
        if not firsts and len(rest) != 1:
            raise ValueError(
                f"the batch has the inputs {list(inputs)}, and {self.owner} takes {self.names}: "
                f"call the first input {(*self.names, 'x')[0]!r}. If it takes the dict whole, make "
                "the batch (dict, target)"
            )
        first = (firsts or rest)[0]
        others = [key for key in inputs if key != first and key not in named]
        if self.var_kwargs:  # with *args too it is a wrapper, as torch.compile's, and wants no text
            named |= {key: inputs[key] for key in others if key in rest or not self.var_args}
        elif unplaced := [key for key in others if key in rest]:
            unfilled = [name for name in self.names[1:] if name not in named]
            rename = f"rename each to one of {unfilled}, or " if unfilled else ""
            raise ValueError(
                f"{self.owner} has no argument for the batch's {unplaced}: {rename}leave it out"
            )
        return (inputs[first],), named


def split_target(batch: Any, target_key: str | None) -> tuple[Any, Any]:
    """The batch without its target, and the target."""
    if isinstance(batch, Mapping):
        if (key := _target_key(batch, target_key)) is None:
            raise ValueError(
                f"the batch has no target under {target_key or _TARGET_KEYS}, but the keys "
                f"{list(batch)}: name one of those as target_key"
            )
        return {name: batch[name] for name in batch if name != key}, batch[key]
    if not _is_tuple(batch) or len(batch) < 2:
        got = f"{len(batch)} item" if _is_tuple(batch) else type(batch).__name__
        raise ValueError(f"a batch must be (input, ..., target) or a dict, got {got}")
    fields: tuple[str, ...] = getattr(batch, "_fields", ())
    named = [name for name in fields if name in _keys(target_key)]
    if named and fields[-1] not in named:
        raise ValueError(f"a tuple's target is its last item, so put {named[0]!r} last")
    return batch[:-1], batch[-1]


def check_labelled(inputs: Any, target: Any, count: int | None) -> None:
    """``count`` is the number of inputs, if the user gave it."""
    if _is_tuple(target) and target and is_text(target):
        raise TypeError(
            "the batch's target is text. A tuple's target is its last item: leave names out, or "
            "make the batch a dict"
        )
    if count is not None and _is_tuple(inputs) and len(inputs) > count:
        raise ValueError(_TOO_MANY.format(len(inputs) + 1, count))


def layout_of(batch: Any) -> Layout:
    if isinstance(batch, Mapping):
        return [f"key {key}" for key in batch]
    return [_kind(item) for item in batch]


def drop_target(
    batch: Any, target_key: str | None, forward: Forward, count: int | None, seen: Layout
) -> Any:
    """The inputs of a batch that may lack its target.

    ``count`` is their number if the user gave it, and ``seen`` the layout of a labelled batch.
    """
    if isinstance(batch, Mapping):
        key = _target_key(batch, target_key)
        if key in forward.names and target_key is None and f"key {key}" not in seen:
            raise ValueError(
                f"the batch's {key!r} could be its target, or {forward.owner}'s argument of that "
                "name: give the target's key as target_key, even if this batch has no target"
            )
        has_target = key is not None
    elif _is_tuple(batch):
        has_target = _ends_in_target(batch, forward, count, seen)
    else:
        return (batch,)
    return split_target(batch, target_key)[0] if has_target else batch


def is_nested(inputs: Any) -> bool:
    """Whether the inputs are one tuple or dict, as in ``((x, mask), y)``."""
    alone = _is_tuple(inputs) and len(inputs) == 1
    return alone and (_is_tuple(inputs[0]) or isinstance(inputs[0], Mapping))


def _ends_in_target(batch: Any, forward: Forward, count: int | None, seen: Layout) -> bool:
    items, layout, fewest = len(batch), layout_of(batch), max(forward.required, 1)
    if count is not None and not is_nested(batch[:-1]):
        if items > count + 1:
            raise ValueError(_TOO_MANY.format(items, count))
        if items >= count:
            return count < items
    if layout in (seen, seen[:-1]):
        return layout == seen
    if is_nested(batch[:-1]):
        return True
    if items <= fewest:
        return False
    # With no room for it, the last is no input. But (x, y, id) would pass y as an optional one.
    fills_optional = items > fewest + 1 and forward.has_room_for(items - 1)
    is_new = bool(seen) and layout[:-1] != seen[:-1]
    if not (forward.has_room_for(items) or (fills_optional and is_new)):
        return True
    raise ValueError(
        f"{forward.owner} has optional inputs, and no labelled batch had the layout of these "
        f"{items} items. Set module.inputs_in_a_batch to the number of inputs among them: "
        f"{items - 1} if only the last is a target"
    )


def _kind(item: Any) -> str:
    """What stays the same from batch to batch, while lengths and precision may not."""
    if not isinstance(item, Tensor):
        return "tuple" if _is_tuple(item) else type(item).__name__
    if item.is_floating_point():
        entries = "quaternions" if item.shape[1:][-1:] == (4,) else "floats"
    else:
        entries = "bools" if item.dtype == torch.bool else "integers"
    return f"{item.ndim}-d {entries}"


def _keys(given: str | None) -> tuple[str, ...]:
    return _TARGET_KEYS if given is None else (given,)


def _target_key(batch: Mapping[str, Any], given: str | None) -> str | None:
    found = [key for key in _keys(given) if key in batch]
    if len(found) > 1:
        raise ValueError(f"each of the batch's {found} could be its target: choose by target_key")
    return next(iter(found), None)


def _is_tuple(value: object) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def is_text(value: Any) -> bool:
    """Such as the examples' file names, which a loader collates into a list."""
    return all(isinstance(item, str) for item in (value if _is_tuple(value) else [value]))
