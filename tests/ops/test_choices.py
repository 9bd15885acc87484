"""Which algorithm each kind of processor takes, and that bfloat16 stays accurate in all of them."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from qtorch import nn
from tests import oracles as ref
from tests.contract.paths import paths_taken
from tests.kernels.test_dense import real_form
from tests.oracles import close, randn, relative_error
from tests.processors import PROCESSORS, choose_as


@pytest.mark.parametrize(
    ("processor", "width", "rows", "autocast", "expected"),
    [
        ("Zen 5", 512, 1024, False, "tiled"),
        ("Zen 5", 512, 1024, True, "tiled"),
        ("Zen 5", 512, 1, False, "direct"),
        ("Zen 5", 2, 32, False, "expand_b"),
        ("Zen 3", 512, 1024, True, "tiled"),
        ("Ice Lake", 512, 1024, False, "eight"),
        ("Ice Lake", 64, 1024, False, "tiled"),
        ("Sapphire Rapids", 64, 1024, True, "expand_b"),
        ("Arm", 512, 1024, False, "eight"),
        ("Arm", 512, 1024, True, "eight"),
        ("Arm", 512, 1, False, "expand_a"),
    ],
)
def test_the_choice(processor, width, rows, autocast, expected, monkeypatch):
    choose_as(processor, monkeypatch)
    with paths_taken() as taken, torch.autocast("cpu", enabled=autocast):
        nn.QLinear(width, width)(torch.randn(1, rows, width, 4))
    taken |= {"matmul direct"} if "kernel direct_product" in taken else set()
    assert {path for path in taken if path.startswith("matmul")} == {f"matmul {expected}"}


def test_a_compiled_graph_chooses_by_its_static_rows(monkeypatch):
    choose_as("Zen 5", monkeypatch)
    torch.compiler.reset()
    layer, x = nn.QLinear(512, 512).double(), randn(1, 512, 4)
    with paths_taken(algorithms=False) as taken, torch.no_grad():
        output = torch.compile(layer, fullgraph=True, backend="aot_eager")(x)
    close(output, ref.linear(x, layer.weight, layer.bias))
    assert taken == {"kernel direct_product"}


def test_a_symbolic_trace_keeps_its_rows_open(monkeypatch):
    choose_as("Zen 5", monkeypatch)
    weight, x = randn(6, 5, 4), randn(300, 5, 4)
    trace = make_fx(lambda x, weight: nn.functional.linear(x, weight), tracing_mode="symbolic")
    close(trace(randn(7, 5, 4), weight)(x, weight), ref.linear(x, weight))


def direct(x, weight):
    """torch's real layer on the real form."""
    real = x.movedim(-1, 2).flatten(1, 2)
    product = torch.nn.functional.linear if x.ndim == 3 else torch.nn.functional.conv2d
    return product(real, real_form(weight)).unflatten(1, (-1, 4)).movedim(2, -1)


@pytest.mark.parametrize("processor", ["Zen 5", "Arm"])
@pytest.mark.parametrize("mean", [0, 3])
@pytest.mark.parametrize(
    ("function", "shapes"),
    [("linear", [(96, 200, 4), (90, 200, 4)]), ("conv2d", [(4, 33, 9, 9, 4), (20, 33, 3, 3, 4)])],
)
def test_the_eight_products_under_autocast_are_within_twice_the_direct_error(
    function, shapes, mean, processor, monkeypatch
):
    def ours(x, weight):
        return getattr(nn.functional, function)(x, weight, algorithm="eight")

    def results(function, dtype, autocast):
        leaves = [t.to(dtype).requires_grad_() for t in (x, weight)]
        with torch.autocast("cpu", enabled=autocast):
            output = function(*leaves)
        assert output.dtype == (torch.bfloat16 if autocast else dtype)
        return output, *torch.autograd.grad(output, leaves, g.to(output.dtype))

    choose_as(processor, monkeypatch)
    x, weight = torch.randn(shapes[0]) + mean, torch.randn(shapes[1])
    g = torch.randn_like(direct(x, weight))
    for got, plain, exact in zip(
        results(ours, torch.float32, True),
        results(direct, torch.float32, True),
        results(direct, torch.float64, False),
        strict=True,
    ):
        assert relative_error(got.double(), exact) < 2 * relative_error(plain.double(), exact)


@pytest.mark.parametrize("processor", PROCESSORS)
@pytest.mark.parametrize(
    "shapes",
    [[(5, 7, 4), (6, 7, 4)], [(90, 64, 4), (60, 64, 4)], [(4, 32, 9, 9, 4), (32, 32, 3, 3, 4)]],
)
def test_second_derivatives_under_autocast(shapes, processor, monkeypatch):
    def penalty_gradients(function, dtype, autocast):
        leaves = [t.to(dtype).requires_grad_() for t in operands]
        with torch.autocast("cpu", enabled=autocast):
            output = function(*leaves)
        grads = torch.autograd.grad(output.to(dtype).square().sum(), leaves, create_graph=True)
        return torch.autograd.grad(sum(grad.square().sum() for grad in grads), leaves)

    choose_as(processor, monkeypatch)
    operands = [torch.randn(shape) for shape in shapes]
    ours = nn.functional.linear if len(shapes[0]) == 3 else nn.functional.conv2d
    for got, exact in zip(
        penalty_gradients(ours, torch.float32, True),
        penalty_gradients(direct, torch.float64, False),
        strict=True,
    ):
        assert got.dtype == torch.float32
        assert relative_error(got.double(), exact) < 0.02
