"""Code of ours as :mod:`torch.fx` graphs, which run, pickle and script without qtorch."""

from collections.abc import Callable
from types import UnionType
from typing import Any, Union, get_args

import torch
from torch import Tensor, fx, nn

from qtorch.nn.functional._checks import check_shape

#: The settings of our layers that count quaternions.
WIDTHS = {
    *("in_features", "out_features", "in_channels", "out_channels", "num_features", "num_channels"),
    *("embedding_dim", "embed_dim", "kdim", "vdim", "input_size", "hidden_size", "proj_size"),
}
_SIZES = WIDTHS | {
    *("num_embeddings", "num_heads", "d_model", "num_layers", "bidirectional", "batch_first")
}


class NoRealFormError(Exception):
    """Why a layer cannot be written in torch's own."""


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return True


class _Holder(nn.Module):
    formula: Callable[..., Any]

    @property
    def layer(self) -> nn.Module:
        return next(self.children())

    def forward(self, input: Tensor) -> Any:
        return self.formula(self, input)


class _SizedHolder(_Holder):
    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Any:
        return self.formula(self, input, output_size)


def graph(formula: Callable[..., Any], *, sized: bool = False, **members: Any) -> nn.Module:
    """``formula(module, input)``, where the module holds these layers, parameters and buffers.

    A member called ``layer`` is stored under its class's name, by which tools such as LoRA pick it.
    """
    holder = _SizedHolder() if sized else _Holder()
    holder.formula = formula
    for name, member in members.items():
        if type(member) is Tensor:
            holder.register_buffer(name, member)
        else:
            setattr(holder, type(member).__name__.lower() if name == "layer" else name, member)
    return _traced(holder, "Reshaped" if list(members) == ["layer"] else "Formula")


def quaternion_dim(dim: int) -> int:
    """An index that does not count the trailing 4, as one that does."""
    return dim - 1 if dim < 0 else dim


def to_channels(x: Tensor, channels: int) -> Tensor:
    """Merge the trailing 4 into the channels, at that index of the real result."""
    return x.movedim(quaternion_dim(channels), -2).flatten(-2).movedim(-1, channels)


def from_channels(x: Tensor, channels: int) -> Tensor:
    return x.movedim(channels, -1).unflatten(-1, (-1, 4)).movedim(-2, quaternion_dim(channels))


def on_channels(layer: nn.Module, channels: int) -> nn.Module:
    """A real layer that takes each component for a channel."""
    return graph(
        lambda m, x: from_channels(m.layer(to_channels(x, channels)), channels), layer=layer
    )


def traced_container(module: nn.Module) -> nn.Module:
    """Its ``forward`` as a graph that calls its children, without our checks of arguments."""
    try:
        return _traced(module, type(module).__name__.removeprefix("Q"))
    except (TypeError, RuntimeError, fx.proxy.TraceError) as error:
        raise NoRealFormError("it computes with quaternions itself") from error


def _traced(module: nn.Module, name: str) -> nn.Module:
    with torch.no_grad():
        nodes = _Tracer(autowrap_functions=(check_shape,)).trace(module)
    for node in nodes.find_nodes(op="call_function", target=check_shape):
        nodes.erase_node(node)
    # A pickle would name the class of a graph's tracer, so the nodes go into a graph with none.
    plain = fx.Graph()
    plain.output(plain.graph_copy(nodes, {}))
    for node in plain.nodes:
        if isinstance(node.type, UnionType):  # torch 2.9 cannot pickle it
            node.type = Union[get_args(node.type)]  # noqa: UP007
    return fx.GraphModule(module, plain, name)


def replace_module_in_place(module: nn.Module, replacement: nn.Module) -> None:
    """Turn a module into its replacement. It keeps its sizes, which its parent may read."""
    sizes = {name: value for name, value in vars(module).items() if name in _SIZES}
    module.__class__, module.__dict__ = type(replacement), sizes | vars(replacement)
    if isinstance(module, fx.GraphModule):
        module.graph.owning_module = module
        # A copy of a graph keeps only the attributes that it reads.
        with module.graph.inserting_before(module.graph.output_node()):
            for name in sizes:
                module.graph.create_node("get_attr", name)
        module.recompile()
