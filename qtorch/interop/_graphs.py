"""Code of ours as :mod:`torch.fx` graphs, which run, pickle and script without qtorch."""

import copy
from collections.abc import Callable
from types import FunctionType, UnionType
from typing import Any, Union, get_args

import torch
from torch import Tensor, fx, nn

_SIZES = {
    *("in_features", "out_features", "in_channels", "out_channels", "num_features"),
    *("num_embeddings", "embedding_dim", "embed_dim", "num_heads", "d_model"),
    *("input_size", "hidden_size", "num_layers", "bidirectional", "batch_first"),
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


def traced_container(module: nn.Module) -> nn.Module:
    """Its ``forward`` as a graph that calls its children, without our checks of arguments."""
    forward: Any = type(module).forward
    checks = [name for name in forward.__code__.co_names if name.lstrip("_").startswith("check_")]
    names = forward.__globals__ | dict.fromkeys(checks, lambda *_, **__: None)
    unchecked = FunctionType(
        forward.__code__, names, None, forward.__defaults__, forward.__closure__
    )
    unchecked.__annotations__ = forward.__annotations__
    stand_in = copy.copy(module)
    stand_in.__class__ = type(type(module).__name__, (type(module),), {"forward": unchecked})
    try:
        return _traced(stand_in, type(module).__name__.removeprefix("Q"))
    except (TypeError, RuntimeError, fx.proxy.TraceError) as error:
        raise NoRealFormError("it computes with quaternions itself") from error


def _traced(module: nn.Module, name: str) -> nn.Module:
    with torch.no_grad():
        nodes = _Tracer().trace(module)
    # A pickle would name the class of a graph's tracer, so the nodes go into a graph with none.
    plain = fx.Graph()
    plain.output(plain.graph_copy(nodes, {}))
    for node in plain.nodes:
        if isinstance(node.type, UnionType):  # torch 2.9 cannot pickle it
            node.type = Union[get_args(node.type)]  # noqa: UP007
    return fx.GraphModule(module, plain, name)


def become(module: nn.Module, replacement: nn.Module) -> None:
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
