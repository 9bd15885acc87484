"""The registered operators, and which tracers take them."""

import pytest
import torch
from torch.func import grad, vmap

from qtorch import nn
from qtorch._core.table import PRODUCTS
from qtorch._ops.matmul import op as matmul
from tests import oracles as ref
from tests.contract.paths import paths_taken
from tests.nn import references
from tests.oracles import close, randn
from tests.processors import choose_as

OPERATORS = torch.ops.qtorch
PLAIN, TRANSPOSED = ([[2, 1], [1, 0], [1, 1], flag, [int(flag), 0], 2] for flag in (False, True))
CALLS = {
    **{
        f"matmul {name}": ("matrix_product", (40, 30, 4), (20, 30, 4), [*PRODUCTS[index], name])
        for index, name in enumerate(("auto", *matmul.ALGORITHMS))
    },
    "matmul, broadcast": (
        "matrix_product",
        (2, 1, 3, 5, 4),
        (1, 3, 2, 5, 4),
        [*PRODUCTS[7], "eight"],
    ),
    "convolution": ("convolution", (2, 6, 9, 8, 4), (4, 3, 3, 2, 4), ["eight", *PLAIN]),
    "convolution, tiled": (
        "convolution",
        (2, 3, 9, 8, 4),
        (4, 3, 3, 2, 4),
        ["tiled", [1, 1], [1, 0], [1, 2], False, [0, 0], 1],
    ),
    "convolution, transposed": (
        "convolution",
        (2, 4, 9, 8, 4),
        (4, 3, 3, 2, 4),
        ["eight", *TRANSPOSED],
    ),
}


def operands(call):
    """Both factors, and a bias unless they are batches."""
    _, a, b, options = CALLS[call]
    outputs = b[1] * options[-1] if call.endswith("transposed") else b[0]
    biases = [] if call.endswith("broadcast") else [(outputs, 4)]
    return [randn(*shape) for shape in (a, b, *biases)]


def operator_of(call):
    name, _, _, options = CALLS[call]
    return lambda a, b, bias=None: getattr(OPERATORS, name)(a, b, bias, *options)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_opcheck(call, device):
    name, _, _, options = CALLS[call]
    a, b, *biases = (t.to(device) for t in operands(call))
    g = torch.randn_like(operator_of(call)(a, b))
    for needs in ([True, True], [False, True]):
        torch.library.opcheck(getattr(OPERATORS, f"{name}_gradients"), (g, a, b, needs, *options))
    a = a.transpose(0, 1).contiguous().transpose(0, 1)
    a, b, bias, *_ = *(t.requires_grad_() for t in (a, b, *biases)), None
    torch.library.opcheck(getattr(OPERATORS, name), (a, b, bias, *options))


@pytest.mark.parametrize("call", CALLS)
def test_two_derivatives_equal_finite_differences(call):
    leaves = [t.requires_grad_() for t in operands(call)]
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(operator_of(call), leaves, fast_mode=True)


def dense():
    layer = nn.QLinear(64, 60).double()
    return layer, randn(600, 64, 4), lambda x: ref.linear(x, layer.weight, layer.bias)


def convolution():
    layer = nn.QConv2d(40, 40, 3).double()
    return layer, randn(8, 40, 16, 16, 4), lambda x: references.convolution(layer, x)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("build", "processor", "kernels"),
    [
        (dense, "Arm", {"kernel eight_product", "kernel eight_gradients"}),
        (convolution, "Arm", {"kernel spread_temporarily", "kernel gather"}),
        (dense, "Zen 5", {"kernel tiled_product", "kernel tiled_gradients"}),
        (convolution, "Zen 5", {"kernel tiled_convolution", "kernel tiled_convolution_gradients"}),
    ],
)
def test_a_compiled_graph_keeps_the_kernels(build, processor, kernels, backend, monkeypatch):
    choose_as(processor, monkeypatch)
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


def test_one_graph_serves_every_batch_with_its_own_algorithm(monkeypatch):
    choose_as("Zen 5", monkeypatch)
    layer, _, definition = dense()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    compiled(randn(5, 64, 4))
    for rows, by_eight in ((2, False), (300, True)):
        x = randn(rows, 64, 4)
        with torch.compiler.set_stance("fail_on_recompile"), paths_taken(algorithms=False) as taken:
            close(compiled(x), definition(x))
        assert ("kernel tiled_product" in taken) == by_eight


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
