"""A GPU's products: which algorithm serves, how accurate it is, and what a compiler is given."""

from functools import partial

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from qtorch import nn
from qtorch._kernels import recording
from qtorch._ops.matmul.op import choose
from tests import oracles as ref
from tests.cuda.test_kernels import CASES, results
from tests.ops.test_choices import direct
from tests.oracles import close, randn, relative_error

BF16 = torch.bfloat16


@pytest.mark.parametrize("dtype", [BF16, torch.float32], ids=["bfloat16", "TF32"])
@pytest.mark.parametrize(
    ("width", "rows", "expected"),
    [
        (64, 8192, "expand_b"),
        (256, 8192, "expand_b"),
        (1024, 8192, "eight"),
        (2048, 8192, "eight"),
        (2048, 2**17, "expand_b"),  # too many for the planes' kernels
        (2048, 1, "direct"),
        (2048, 4, "direct"),
        (2048, 16, "expand_a"),
    ],
)
def test_the_choice(width, rows, expected, dtype, gpu, float32_precision):
    float32_precision("tf32")
    b = torch.empty(width, width, 4, device=gpu, dtype=dtype)
    assert choose(b, b, "auto", rows).name == expected


@pytest.mark.parametrize("dtype", [BF16, torch.float32], ids=str)
def test_compiled_code_never_spreads_a_weight_for_a_few_rows(dtype):
    for width in range(64, 4097, 32):
        b = torch.empty(width, width, 4, device="meta", dtype=dtype)
        assert {choose(b, b, "auto", rows).name for rows in (1, 16)} <= {"expand_a", "expand_b"}


@pytest.mark.parametrize("cause", ["float16", "no kernels"])
def test_the_eight_products_are_avoided(cause, gpu, monkeypatch):
    if cause == "no kernels":
        monkeypatch.setenv("QTORCH_DISABLE_TRITON", "1")
    a = torch.empty(2048, 2048, 4, device=gpu, dtype=torch.float16 if cause == "float16" else BF16)
    assert choose(a, a, "auto").name == "expand_b"


@pytest.mark.parametrize("precision", ["autocast", pytest.param("TF32", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("values", ["centred", "after a ReLU", "far from zero"])
@pytest.mark.parametrize("function", ["linear", "conv2d"])
def test_the_eight_products_are_within_twice_the_direct_error(
    function, values, precision, trusted, float32_precision, monkeypatch
):
    if trusted == "cpu":
        # The interpreter rounds towards zero. The pointwise ops round as the kernels do on a GPU.
        monkeypatch.setenv("QTORCH_DISABLE_TRITON", "1")
        monkeypatch.setattr("qtorch._ops.planes.is_fused_for_a_gpu", lambda _: True)
    float32_precision("tf32")

    def trained(function, dtype, autocast):
        leaves = [t.to(trusted, dtype).requires_grad_() for t in (x, weight)]
        with torch.autocast(trusted, BF16, enabled=autocast):
            output = function(*leaves)
        return output, *torch.autograd.grad(output, leaves, g.to(output))

    shapes = {"linear": [(512, 1024), (256, 1024)], "conv2d": [(8, 128, 9, 9), (64, 128, 3, 3)]}
    x, weight = (torch.randn(*shape, 4) for shape in shapes[function])
    x = {"centred": x, "after a ReLU": x.relu(), "far from zero": x + 3}[values]
    g, casts = torch.randn_like(direct(x, weight)), precision == "autocast"
    for got, plain, exact in zip(
        trained(partial(getattr(nn.functional, function), algorithm="eight"), torch.float32, casts),
        trained(direct, torch.float32, casts),
        trained(direct, torch.float64, False),
        strict=True,
    ):
        ours, theirs = ((t.double() - exact).norm() for t in (got, plain))
        print(f"{ours / theirs:.2f} times the direct error")
        assert ours < 2 * theirs


def test_training_spreads_each_operand_once_and_keeps_only_planes(trusted):
    layer = nn.QLinear(8, 16, algorithm="eight", device=trusted)
    x, saved = torch.randn(5, 8, 4, device=trusted, requires_grad=True), []
    hooks = torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t)
    with recording() as ran:
        with hooks, torch.autocast(trusted, BF16):
            y = layer(x)
        y.relu_().sum().backward()
    assert ran == {"spread": 3, "gather": 3}
    assert [(*t.shape, t.dtype) for t in saved] == [(8, 5, 8, BF16), (8, 16, 8, BF16)]


_CONVOLUTIONS = [name for name in CASES if "convolution" in name]
#: One case for each route. The others differ only in a kernel's tiles.
PRODUCTS = {
    name: CASES[name]
    for name in ("dense", "even dense", "eight products", "three rows", *_CONVOLUTIONS)
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_second_derivatives_and_forward_mode(name, trusted):
    def derivatives(function, layer, x):
        leaves = [x.requires_grad_(), *layer.parameters()]
        grads = torch.autograd.grad(function(x).sin().sum(), leaves, create_graph=True)
        second = torch.autograd.grad(sum(grad.square().sum() for grad in grads), leaves)
        with torch.autograd.forward_ad.dual_level():
            dual = function(torch.autograd.forward_ad.make_dual(x, x.detach().cos()))
            return *second, torch.autograd.forward_ad.unpack_dual(dual).tangent

    case = PRODUCTS[name]
    layer, x = case.build().double(), randn(*case.shape)
    expected = derivatives(partial(case.oracle, layer), layer, x)
    found = derivatives(layer.to(trusted), layer, x.detach().to(trusted))
    assert max(map(relative_error, found, expected)) < 1e-10


@pytest.mark.parametrize("spatial", [1, 2, 3])
@pytest.mark.parametrize(
    "options", [(2,), (3, 2, 1), (3, 2, 1, True, False)], ids=["plain", "padded", "uncounted"]
)
def test_average_pooling(spatial, options, gpu):
    def derivatives(function, x):
        y = function(x.requires_grad_())
        (first,) = torch.autograd.grad(y.sin().sum(), x, retain_graph=True)
        (again,) = torch.autograd.grad(y.sin().sum(), x, create_graph=True)
        (constant,) = torch.autograd.grad(y.sum(), x, create_graph=True)
        assert not torch.autograd.grad(constant.sum(), x, retain_graph=True)[0].any()
        return y, first, *torch.autograd.grad(again.square().sum(), x)

    real = getattr(torch.nn, f"AvgPool{spatial}d")(*options)
    x = randn(2, *[6] * spatial, 3, 4).movedim(-2, 1)
    expected = derivatives(lambda x: torch.stack([real(c) for c in x.unbind(-1)], -1), x)
    found = derivatives(getattr(nn, f"QAvgPool{spatial}d")(*options), x.detach().to(gpu))
    assert ("AveragePool" in found[0].grad_fn.name()) == (len(options) == 1 or spatial == 3)
    assert found[0].stride(1) == 4 or spatial == 3  # where torch keeps no channels-last layout
    assert max(map(relative_error, found, expected)) < 1e-12


def compiled_graph(layer, x):
    """The forward graph's matrix products, by their operands' shapes, and its result."""
    products = []

    def backend(graph, _):
        for module in graph.modules():
            for node in module.graph.nodes if hasattr(module, "graph") else ():
                if any(name in str(node.target) for name in ("mm", "matmul")):
                    products.append([t.meta["example_value"].shape for t in node.args])
        return graph

    torch.compiler.reset()
    return products, torch.compile(layer, fullgraph=True, backend=backend)(x)


@pytest.mark.parametrize(("algorithm", "rank"), [("eight", 3), ("expand_weight", 2)])
def test_a_compiler_sees_one_product_between_pointwise_ops(algorithm, rank, gpu):
    layer = nn.QLinear(6, 5, algorithm=algorithm, device=gpu, dtype=torch.float64)
    x = randn(7, 6, 4).to(gpu).requires_grad_()
    products, y = compiled_graph(layer, x)
    assert [len(shapes[-1]) for shapes in products] == [rank]
    leaves, exact = (x, layer.weight, layer.bias), ref.linear(x, layer.weight, layer.bias)
    close(y, exact)
    found, expected = (
        torch.autograd.grad(t.sin().sum(), leaves, create_graph=True) for t in (y, exact)
    )
    close(found, expected)
    close(
        *(
            torch.autograd.grad(sum(g.square().sum() for g in grads), leaves)
            for grads in (found, expected)
        )
    )


def assert_never_expands_the_weight(graph, key, products):
    values = [node.meta.get(key) for node in graph.nodes]
    shapes = {str(tuple(t.shape)) for t in values if isinstance(t, torch.Tensor)}
    assert "(8192, 8192)" not in shapes
    assert ("(8, 2048, 2048)" in shapes) == (products == 8)


HINTS = pytest.mark.parametrize(("rows", "products"), [(2, 16), (8192, 8)])


@HINTS
def test_a_compiled_dynamic_batch_chooses_by_its_hint(rows, products, gpu):
    graphs, weight = [], torch.empty(2048, 2048, 4, device=gpu, dtype=BF16)

    def backend(module, _):
        graphs.append(module.graph)
        return lambda *_: (weight,)  # the product would take a CPU too long

    x, other = (weight.new_empty(size, 2048, 4) for size in (rows, 100))
    torch.compiler.reset()
    torch._dynamo.mark_dynamic(x, 0)
    compiled = torch.compile(nn.functional.linear, fullgraph=True, backend=backend)
    compiled(x, weight)
    compiled(other, weight)
    (graph,) = graphs
    assert_never_expands_the_weight(graph, "example_value", products)


@HINTS
@pytest.mark.parametrize("strict", [False, True])
def test_export_and_the_meta_device_choose_alike(strict, rows, products):
    layer = nn.QLinear(2048, 2048, device="meta", dtype=BF16)
    x, other = (layer.weight.new_empty(size, 2048, 4) for size in (rows, 100))
    batch = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(layer, (x,), dynamic_shapes=batch, strict=strict)
    assert_never_expands_the_weight(program.graph, "val", products)
    for function, input in ((program.module(), other), (layer, x)):
        with FlopCounterMode(display=False) as counter:
            function(input)
        assert counter.get_total_flops() == 2 * products * len(input) * 2048**2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "autocast"),
    [(name, False) for name in PRODUCTS]
    # Casts depend on the algorithm, and not on a convolution's geometry.
    + [(name, True) for name in ("dense", "eight products", "eight convolutions", "convolution")],
)
def test_compiled_training_follows_the_oracle(name, autocast, gpu, float32_precision):
    float32_precision("ieee")
    case = PRODUCTS[name]
    layer, x = case.build().double(), randn(*case.shape)
    upstream = torch.randn_like(case.oracle(layer, x))
    expected = results(partial(case.oracle, layer), layer, x.clone(), upstream)
    torch.compiler.reset()
    layer, backend = layer.to(gpu, torch.float32), "aot_eager" if gpu == "cpu" else "inductor"
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    forward = torch.autocast(gpu, BF16, enabled=autocast)(lambda x: compiled(x).float())
    found = results(forward, layer, *(t.to(gpu, torch.float32) for t in (x, upstream)))
    assert max(map(relative_error, found, expected)) < (0.03 if autocast else 1e-5)
