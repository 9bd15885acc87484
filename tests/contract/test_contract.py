"""Every public op and module is right, differentiable, composable, placed and strict."""

import copy
import io

import numpy as np
import pytest
import torch
from torch.func import functional_call, grad, jacfwd, jvp, vmap
from torch.utils._pytree import tree_leaves

from tests.contract.cases import flat
from tests.contract.fast_cases import FAST
from tests.contract.modules import LAYERS
from tests.contract.op_cases import ALGEBRA, CALCULUS, LINALG
from tests.contract.paths import EVERY_PATH, paths_taken
from tests.devices import OneDevice, default_device_elsewhere
from tests.oracles import close
from tests.public.surface import public_names

CASES = ALGEBRA + LINALG + CALCULUS + LAYERS + FAST

#: Public names that map no tensors to tensors, by the tests that hold them to what does apply.
HELD_ELSEWHERE = {
    "filters": "hold state and check their samples, so no tracing: see test_filters.py",
    "optim": "test_optimizers.py",
    "lightning": "tests/lightning",
    "metrics": "test_metrics.py",
    "data": "tests/data",
    "forecast": "tests/forecast",
    "interop": "tests/interop",
    "cli": "tests/cli",
    "nn.init": "fill a tensor in place: tests/nn/test_init.py",
    "nn.utils.prune": "leaves torch's own hook on a layer: tests/nn/test_prune.py",
    "nn.utils.global_prune": "leaves torch's own hook on layers: tests/nn/test_prune.py",
    "nn.utils.fuse_batch_norm": "returns an ordinary layer: tests/nn/test_batch_norm.py",
    "autograd.check_ghr": "tests/test_autograd.py",
    "random_rotation": "takes no tensor: tests/algebra/test_random.py",
    "linalg.eye": "takes no tensor: tests/linalg",
    "calculus.augmentation_matrix": "takes no tensor: tests/calculus",
}

#: The kernels of the filters and optimizers, which test_stateful_kernels.py runs.
STATEFUL_KERNELS = {"kernel adam_update", "kernel run_filter", "kernel stacked_product"}


def clause(name=None):
    """Run a test on every case that is not exempt from this clause."""
    return pytest.mark.parametrize(
        "case", [c for c in CASES if name not in c.exempt], ids=lambda c: c.name
    )


@pytest.fixture
def without_cudnn(monkeypatch):
    """Its recurrent layers have no double backward."""
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)


def pure_function(case, dtype=torch.float64, device="cpu"):
    """The case as a flat function of its float inputs and parameters, and their values."""
    torch.manual_seed(0)
    target, inputs = case.build(dtype, device)
    parameters = dict(target.named_parameters()) if case.module else {}
    floats = [x for x in inputs if x.is_floating_point()]

    def function(*values):
        given = iter(values)
        arguments = tuple(next(given) if x.is_floating_point() else x for x in inputs)
        if not case.module:
            return flat(target(*arguments))
        buffers = {name: buffer.clone() for name, buffer in target.named_buffers()}
        return flat(
            functional_call(target, (dict(zip(parameters, given, strict=True)), buffers), arguments)
        )

    return function, tuple(
        value.detach().requires_grad_() for value in (*floats, *parameters.values())
    )


def derivatives(function, values):
    """The value, and the gradient and a Hessian product of one scalar of it."""
    output = function(*values)
    first = torch.autograd.grad(
        output.sin().sum(), values, create_graph=True, materialize_grads=True
    )
    second = torch.autograd.grad(flat(first).sum(), values, materialize_grads=True)
    return output, flat(first), flat(second)


def near(actual, expected, tolerance):
    assert actual.shape == expected.shape
    assert (actual.cpu().double() - expected).norm() <= tolerance * (1 + expected.norm())


def test_every_public_name_is_registered():
    registered = {case.name.split()[0] for case in CASES}
    missing = [
        name
        for name, _ in public_names()
        if name not in registered
        and name not in HELD_ELSEWHERE
        and name.rpartition(".")[0] not in HELD_ELSEWHERE
    ]
    assert not missing


def test_every_algorithm_and_kernel_has_a_case():
    assert EVERY_PATH - {path for case in CASES for path in case.takes} == STATEFUL_KERNELS


@pytest.mark.parametrize("case", FAST, ids=lambda c: c.name)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
def test_takes_its_fast_paths_and_they_equal_the_oracle(case, dtype, tolerance):
    def train(dtype, run):
        torch.manual_seed(0)
        target, inputs = case.build(dtype)
        leaves = [x.requires_grad_() for x in inputs]
        output = flat(run(target, inputs))
        leaves += target.parameters() if case.module else ()
        upstream = torch.randn(len(output), generator=torch.Generator().manual_seed(1))
        return output, *torch.autograd.grad(output, leaves, upstream.to(dtype))

    expected = train(torch.float64, lambda m, x: case.oracle(*[m] * case.module, *x))
    with paths_taken() as taken:
        results = train(dtype, lambda target, inputs: target(*inputs))
    assert taken == case.takes
    for got, wanted in zip(results, expected, strict=True):
        near(got, wanted, tolerance)


@clause()
def test_equals_its_oracle(case, device):
    target, inputs = case.build(device=device)
    actual = tree_leaves(target(*inputs))
    on_cpu = [x.cpu() for x in ([target, *inputs] if case.module else inputs)]
    expected = tree_leaves(case.oracle(*on_cpu))
    for got, wanted in zip(actual, expected, strict=True):
        close(got, wanted.double(), 1e-9)


@clause()
@pytest.mark.usefixtures("without_cudnn")
def test_derivatives_equal_finite_differences(case, device):
    function, values = pure_function(case, device=device)
    options = {
        "fast_mode": True,
        "check_batched_grad": True,
        "nondet_tol": 1e-12 * (device != "cpu"),
    }
    assert torch.autograd.gradcheck(function, values, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(function, values, check_fwd_over_rev=True, **options)


@clause()
@pytest.mark.usefixtures("without_cudnn")
def test_float32_follows_float64(case, device):
    function, values = pure_function(case, torch.float32, device)
    results = derivatives(function, values)
    for got, wanted in zip(results, derivatives(*pure_function(case)), strict=True):
        assert got.dtype == torch.float32
        near(got, wanted, 1e-3)
    with torch.autograd.forward_ad.dual_level():
        duals = [
            torch.autograd.forward_ad.make_dual(v.detach(), torch.ones_like(v)) for v in values
        ]
        slope = torch.autograd.forward_ad.unpack_dual(function(*duals).sin().sum()).tangent
    near(slope, results[1].sum().cpu().double(), 1e-3)


@pytest.mark.slow
@clause("half")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_types_follow_float64(case, dtype, device):
    function, values = pure_function(case, dtype, device)
    output = function(*values)
    assert output.dtype == dtype
    near(
        output,
        pure_function(case)[0](*(v.cpu().double() for v in values)),
        8 * torch.finfo(dtype).eps,
    )
    assert flat(torch.autograd.grad(output.sum(), values, materialize_grads=True)).isfinite().all()


@clause()
def test_autocast(case, device):
    function, values = pure_function(case, torch.float32, device)
    with torch.autocast(device):
        output = function(*values)
    near(output, function(*values).cpu().double(), 0.05)
    assert flat(torch.autograd.grad(output.sum(), values, materialize_grads=True)).isfinite().all()


@clause("vmap")
@pytest.mark.usefixtures("without_cudnn")
def test_func_transforms(case, device):
    function, values = pure_function(case, device=device)
    output, first, second = derivatives(function, values)
    values = tuple(value.detach() for value in values)

    def scalar(*values):
        return function(*values).sin().sum()

    batch = [torch.stack([value, 1.01 * value]) for value in values]
    close(vmap(function)(*batch), torch.stack([output, function(*(b[1] for b in batch))]))
    gradient = grad(scalar, tuple(range(len(values))))
    actual = jvp(gradient, values, tuple(map(torch.ones_like, values)))
    close([flat(part) for part in actual], [first, second], 1e-8)
    along = jacfwd(jacfwd(lambda t: scalar(*(value + t for value in values))))
    close(along(output.new_zeros(())), second.sum(), 1e-8)


class Wrapper(torch.nn.Module):
    def __init__(self, target):
        super().__init__()
        self.target = target

    def forward(self, *inputs):
        return flat(self.target(*inputs))


@pytest.mark.slow
@clause("compile")
def test_compiles_as_one_graph(case, device):
    torch.compiler.reset()
    target, inputs = case.build(device=device)
    module = Wrapper(target)
    leaves = [x.requires_grad_() for x in inputs if x.is_floating_point()] + list(
        module.parameters()
    )
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    outputs = [run(*inputs) for run in (compiled, module)]
    close(*outputs)
    close(*(torch.autograd.grad(y.sin().sum(), leaves, materialize_grads=True) for y in outputs))


@pytest.mark.slow
@clause("export")
def test_exports(case):
    target, inputs = case.build()
    exported = torch.export.export(Wrapper(target), tuple(inputs)).module()
    others = case.build()[1]
    close(exported(*others), flat(target(*others)))


@clause()
def test_any_memory_layout_and_grad_mode(case, device):
    target, inputs = case.build(device=device)
    expected = flat(target(*inputs))
    before = [x.clone() for x in inputs]
    strided = [torch.stack([x, x], -1)[..., 1] for x in inputs]
    transposed = [x.transpose(0, -1).contiguous().transpose(0, -1) for x in inputs]
    shifted = [torch.cat([x.new_zeros(1), x.flatten()])[1:].view_as(x) for x in inputs]
    for variant in (strided, transposed, shifted):
        close(flat(target(*variant)), expected)
    with torch.inference_mode():
        close(flat(target(*inputs)), expected)
    close(inputs, before, 0)


@pytest.mark.parametrize("case", [c for c in CASES if c.module], ids=lambda c: c.name)
def test_modules_copy_save_and_freeze(case):
    module, inputs = case.build()
    module(*inputs)
    stored = io.BytesIO()
    torch.save(module.state_dict(), stored)
    fresh = case.build()[0]
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    expected = flat(module.eval()(*inputs))
    for twin in (fresh.eval(), copy.deepcopy(module), module.requires_grad_(False)):
        close(flat(twin(*inputs)), expected)
    assert repr(module).startswith(type(module).__name__)


@clause()
def test_makes_no_stray_tensor_and_no_sync(case):
    """Meta tensors hold no values, so reading one fails as a sync would show on a GPU."""
    function, values = pure_function(case, device="meta")
    with OneDevice():
        assert all(result.is_meta for result in derivatives(function, values))
    if torch.__version__ < "2.13" and case.name.endswith(("hessian", "taylor")):
        pytest.skip("this torch cannot nest jacrev while meta is the default device")
    function, values = pure_function(case)
    with default_device_elsewhere():
        assert all(result.is_cpu for result in derivatives(function, values))


def test_the_device_checks_catch_a_planted_tensor():
    with pytest.raises(AssertionError, match="mixes devices"), OneDevice():
        torch.ones(2, 4, device="meta") @ torch.ones(4, 4)
    real = torch.ones(2, 4)
    with pytest.raises(AssertionError, match="mixes devices"), default_device_elsewhere():
        real @ torch.ones(4, 4)


@clause()
def test_the_seed_alone_fixes_it(case):
    def result(seed):
        torch.manual_seed(seed)
        target, inputs = case.build()
        return flat(target(*inputs))

    numpy_state = np.random.get_state()[1].copy()
    assert torch.equal(result(1), result(1))
    assert not torch.equal(result(1), result(2))
    assert (np.random.get_state()[1] == numpy_state).all()


@pytest.mark.parametrize(
    "case",
    [c for c in CASES if "refusal of a shape" not in c.exempt and "from_complex" not in c.name],
    ids=lambda c: c.name,
)
def test_refuses_a_wrong_last_dimension_or_dtype(case):
    target, (first, *others) = case.build()
    state = copy.deepcopy(target.state_dict()) if case.module else {}
    size = first.shape[-1] + 1
    with pytest.raises(ValueError, match=rf"\b{size}\b"):
        target(torch.cat([first, first[..., :1]], -1), *others)
    with pytest.raises(TypeError, match="int64"):
        target(first.long(), *others)
    close(target.state_dict() if case.module else {}, state, 0)
