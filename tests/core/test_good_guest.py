"""qtorch changes no class of torch or Lightning, and reads no frame, bytecode or closure."""

import ast
from pathlib import Path

import pytest

import qtorch

PACKAGE = Path(qtorch.__file__).parent
_HOSTS = {"torch", "pytorch_lightning", "lightning_fabric", "torchmetrics"}
_INTROSPECTION = {
    *(
        "_getframe",
        "currentframe",
        "walk_stack",
        "extract_stack",
        "f_back",
        "f_locals",
        "f_globals",
    ),
    *("__code__", "__closure__", "__globals__", "getclosurevars", "get_instructions", "getsource"),
}


def intrusions(source):
    """Introspection, evaluated text, and assignments to the members of an imported class."""
    nodes, imported, found = list(ast.walk(ast.parse(source))), set(), []
    for node in nodes:
        for alias in node.names if isinstance(node, (ast.Import, ast.ImportFrom)) else ():
            if f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")[0] in _HOSTS:
                imported.add(alias.asname or alias.name.split(".")[0])
            found += _INTROSPECTION & {alias.name}
    for node in nodes:
        match node:
            case ast.Attribute(attr=name) | ast.Constant(value=str(name)) if name in _INTROSPECTION:
                found.append(name)
            case ast.Name(id="eval" | "exec" as name):
                found.append(name)
            case (
                ast.Attribute(value=owner, ctx=ast.Store() | ast.Del())
                | ast.Call(func=ast.Name(id="setattr" | "delattr"), args=[owner, *_])
            ):
                path = ast.unparse(owner).split(".")
                if path[0] in imported and path[1:2] != ["backends"]:  # those are public switches
                    found.append(ast.unparse(node))
    return found


@pytest.mark.parametrize(
    "source",
    [
        "import sys\nsys._getframe(1)",
        "from inspect import currentframe",
        "getattr(function, '__closure__', None)",
        "reduced = eval, (text,)",
        "from torch import nn\nnn.Module.__getattribute__ = spy",
        "import pytorch_lightning as pl\nsetattr(pl.Trainer, 'fit', spy)",
    ],
)
def test_the_search_finds_a_planted_intrusion(source):
    assert intrusions(source)


def test_only_the_sync_batch_norm_intrudes():
    found = {
        path.relative_to(PACKAGE).as_posix(): names
        for path in PACKAGE.rglob("*.py")
        if (names := intrusions(path.read_text(encoding="utf-8")))
    }
    del found["nn/_sync_batch_norm.py"]
    assert found == {}
