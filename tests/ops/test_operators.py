"""The registered operators, and which tracers take them."""

import pytest
import torch
from torch.func import grad, vmap

from qtorch import nn
from qtorch._core.table import PRODUCTS
from tests import oracles as ref
from tests.contract.paths import paths_taken
from tests.nn import references
from tests.oracles import close, randn

OPERATORS = torch.ops.qtorch
PLAIN, TRANSPOSED = ([[2, 1], [1, 0], [1, 1], flag, [int(flag), 0], 2] for flag in (False, True))
CALLS = {
    **{
        f"matmul {name}": ("matrix_product", (40, 30, 4), (20, 30, 4), [*PRODUCTS[index], name])
        for index, name in enumerate(("auto", "eight", "expand_a", "expand_b", "expand_out"))
    },
    "matmul, broadcast": (
        "matrix_product",
        (2, 1, 3, 5, 4),
        (1, 3, 2, 5, 4),
        [*PRODUCTS[7], "eight"],
    ),
    "convolution": ("convolution", (2, 6, 9, 8, 4), (4, 3, 3, 2, 4), ["eight", *PLAIN]),
    "convolution, transposed": (
        "convolution",
        (2, 4, 9, 8, 4),
        (4, 3, 3, 2, 4),
        ["eight", *TRANSPOSED],
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_opcheck(call, device):
    name, *shapes, options = CALLS[call]
    a, b = (randn(*shape).to(device) for shape in shapes)
    operator, gradients = getattr(OPERATORS, name), getattr(OPERATORS, f"{name}_gradients")
    g = torch.randn_like(operator(a, b, *options))
    for needs in ([True, True], [False, True]):
        torch.library.opcheck(gradients, (g, a, b, needs, *options))
    a = a.transpose(0, 1).contiguous().transpose(0, 1)
    torch.library.opcheck(operator, (a.requires_grad_(), b.requires_grad_(), *options))


@pytest.mark.parametrize("call", CALLS)
def test_two_derivatives_equal_finite_differences(call):
    name, *shapes, options = CALLS[call]
    operands = [randn(*shape).requires_grad_() for shape in shapes]
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(
            lambda a, b: getattr(OPERATORS, name)(a, b, *options), operands, fast_mode=True
        )


def dense():
    layer = nn.QLinear(64, 60).double()
    return layer, randn(600, 64, 4), lambda x: ref.linear(x, layer.weight, layer.bias)


def convolution():
    layer = nn.QConv2d(40, 40, 3).double()
    return layer, randn(2, 40, 5, 5, 4), lambda x: references.convolution(layer, x)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("build", "kernels"),
    [
        (dense, {"kernel eight_product", "kernel eight_gradients"}),
        (convolution, {"kernel spread_temporarily", "kernel gather"}),
    ],
)
def test_a_compiled_graph_keeps_the_kernels(build, kernels, backend):
    layer, x, definition = build()
    leaves, compiled = (
        [x.requires_grad_(), *layer.parameters()],
        torch.compile(layer, fullgraph=True, backend=backend),
    )

    def train(run):
        y = run(x).relu_()
        return y, torch.autograd.grad(y.sin().sum(), leaves)

    with paths_taken(algorithms=False) as taken:
        results = train(compiled)
    close(results, train(definition), 1e-9)
    assert kernels <= taken


def test_one_graph_serves_every_batch_with_its_own_algorithm():
    layer, _, definition = dense()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    compiled(randn(5, 64, 4))
    for rows, by_eight in ((2, False), (300, True)):
        x = randn(rows, 64, 4)
        with torch.compiler.set_stance("fail_on_recompile"), paths_taken(algorithms=False) as taken:
            close(compiled(x), definition(x))
        assert ("kernel eight_product" in taken) == by_eight


@pytest.mark.parametrize("build", [dense, convolution])
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_graph_needs_no_qtorch(build, strict):
    layer, x, definition = build()
    exported = torch.export.export(layer, (x,), strict=strict)
    assert not [node for node in exported.graph.nodes if "qtorch" in str(node.target)]
    close(exported.module()(x), definition(x), 1e-9)


@pytest.mark.parametrize("build", [dense, convolution])
def test_transforms_inside_a_compiled_graph(build):
    layer, x, definition = build()
    per_sample = vmap(grad(lambda x: layer(x).sin().sum()))
    actual = torch.compile(per_sample, fullgraph=True, backend="aot_eager")(x[None])
    close(tuple(actual), torch.autograd.grad(definition(x.requires_grad_()).sin().sum(), x), 1e-9)
