"""torch's private API is used in one module."""

import ast
from pathlib import Path

import pytest
import torch

import qtorch
from qtorch._core import compat, inductor_patch

PACKAGE = Path(qtorch.__file__).parent
_TORCH_OBJECTS = (
    torch.Tensor,
    torch.nn.ConvTranspose1d(1, 1, 1),
    torch.nn.LSTM(1, 1),
    torch.optim.SGD([torch.zeros(1)]),
    torch.autograd.function.BackwardCFunction,
)
PRIVATE_MEMBERS = {name for thing in _TORCH_OBJECTS for name in dir(thing)} | {"_forward_cls"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_uses(source):
    """Private names that are reached from a torch import, or are members of torch's classes."""
    nodes, roots, found = list(ast.walk(ast.parse(source))), set(), []
    for node in nodes:
        for alias in node.names if isinstance(node, (ast.Import, ast.ImportFrom)) else ():
            path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            if path[0] == "torch":
                roots.add(alias.asname or alias.name.split(".")[0])
                found += filter(is_private, path)
    for node in nodes:
        match node:
            case ast.Attribute(value=owner, attr=name):
                pass
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr" | "setattr"),
                args=[owner, ast.Constant(value=str(name)), *_],
            ):
                pass
            case ast.FunctionDef(name=name, args=ast.arguments(args=[ast.arg(arg="self"), *_])):
                owner = ast.Name("self")
            case _:
                continue
        from_torch = ast.unparse(owner).split(".")[0] in roots or name.startswith("_dynamo")
        if is_private(name) and (from_torch or name in PRIVATE_MEMBERS):
            found.append(name)
    return found


@pytest.mark.parametrize(
    "source",
    [
        "import torch\ntorch._foreach_add_(a, b)",
        "import torch._dynamo",
        "from torch._C import Graph",
        "from torch.autograd import forward_ad as ad\nad._current_level",
        "import torch\ngetattr(torch, '_C')",
        "tensor._base",
        "f._dynamo_marked_constant = True",
        "class A(B):\n    def _apply(self, fn): ...",
    ],
)
def test_the_search_finds_a_planted_use(source):
    assert private_uses(source)


def test_only_compat_uses_private_names():
    paths = set(PACKAGE.rglob("*.py")) - {Path(compat.__file__), Path(inductor_patch.__file__)}
    uses = {str(path): private_uses(path.read_text(encoding="utf-8")) for path in paths}
    # That file travels inside pickles, so it cannot import compat.
    assert {*uses.pop(str(PACKAGE / "interop" / "_wrappers.py"))} == {"_load_from_state_dict"}
    assert {path: names for path, names in uses.items() if names} == {}


def test_a_compiled_graph_takes_a_constant_from_a_function_that_it_cannot_trace():
    @compat.constant_when_compiled
    def factor():
        torch.compiler.disable(lambda: None)()
        return 2

    double = torch.compile(lambda x: factor() * x, fullgraph=True, backend="eager")
    assert double(torch.ones(())) == 2
