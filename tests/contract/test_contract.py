"""Every public op and module is right, differentiable, composable, placed and strict."""

import copy
import io

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, jvp, vmap
from torch.utils._pytree import tree_leaves

from qtorch._cases import CASES, LAYERS, SAMPLED
from qtorch._doctor.check import examine
from qtorch._doctor.precisions import precisions_of
from tests.contract.cases import DIFFERENTIABLE, DISTINCT, SMALL, each, flat, pure_function
from tests.contract.oracles import expected
from tests.contract.paths import paths_taken
from tests.devices import OneDevice, default_device_elsewhere
from tests.oracles import close

AT_SIZE = [case for case in CASES if case.takes or case in SAMPLED]


@pytest.fixture
def without_cudnn(monkeypatch):
    """Its recurrent layers have no double backward."""
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)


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


@each([case for case in CASES if case not in AT_SIZE])
def test_equals_its_oracle(case, device):
    target, inputs = case.build(device=device)
    actual = tree_leaves(target(*inputs))
    on_cpu = target.cpu() if case.module else target, [x.cpu() for x in inputs]
    # An optimizer's oracle may be the minimum, which it only approaches.
    tolerance = 1e-4 if case.name.startswith("optim.") else 1e-9
    for got, wanted in zip(actual, tree_leaves(expected(case, *on_cpu)), strict=True):
        close(*(torch.as_tensor(t, dtype=torch.float64) for t in (got, wanted)), tolerance)


@each(AT_SIZE)
def test_takes_its_fast_paths_and_they_equal_the_oracle(case, device):
    def train(dtype, device, run):
        torch.manual_seed(0)
        target, inputs = case.build(dtype, device)
        leaves = [x.requires_grad_(case.differentiable) for x in inputs]
        output = flat(run(target, inputs))
        if not case.differentiable:
            return [output]
        leaves += target.parameters() if case.module else ()
        upstream = torch.randn(len(output), generator=torch.Generator().manual_seed(1))
        return output, *torch.autograd.grad(output, leaves, upstream.to(output))

    exact = train(torch.float64, "cpu", lambda target, inputs: expected(case, target, inputs))
    # A GPU takes other paths, and may round float32 to TF32.
    on_cpu = {torch.float32: 2e-5, torch.float64: 1e-12}
    for dtype, tolerance in (on_cpu if device == "cpu" else {torch.float64: 1e-9}).items():
        with paths_taken() as taken:
            results = train(dtype, device, lambda target, inputs: target(*inputs))
        if device == "cpu":  # a sample names only its own op's kernels
            assert taken >= case.takes if case in SAMPLED else taken == case.takes
        for got, wanted in zip(results, exact, strict=True):
            near(got, wanted, tolerance * case.slack)


@each([case for case in SMALL if case in LAYERS or case.like])
def test_three_derivatives_along_a_line_equal_finite_differences(case):
    function, values = pure_function(case)
    directions = [torch.randn_like(value) for value in values]

    def along(t):
        moved = (v.detach() + t * d for v, d in zip(values, directions, strict=True))
        return function(*moved).sin().sum()

    def series(at, order):
        t = torch.tensor(at, dtype=torch.float64, requires_grad=True)
        found = [along(t)]
        for _ in range(order):
            found += torch.autograd.grad(found[-1], t, create_graph=True)
        return torch.stack(found)

    exact = series(0.0, 3)
    close(exact[1:], (series(1e-6, 2) - series(-1e-6, 2)) / 2e-6, 1e-5)
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(along(forward_ad.make_dual(t, torch.ones_like(t)))).tangent
    if "reverse over forward" in case.exempt:
        with pytest.raises(RuntimeError, match="inplace operation"):
            torch.autograd.grad(slope, t)
    else:
        close(torch.autograd.grad(slope, t)[0], exact[2], 1e-7)


@each(DISTINCT)
@pytest.mark.usefixtures("without_cudnn")
def test_gradcheck(case, device):
    """It also batches the gradients, and leaves each gradient and tangent out in turn."""
    function, values = pure_function(case, device=device)
    options = {"fast_mode": True, "check_batched_grad": True}
    options["nondet_tol"] = 1e-12 * (device != "cpu")
    if len(values) > 5:  # each costs several passes, and the parts of such a layer have rows too
        function, values = of_one_vector(function, values)
        options |= {"atol": 1e-7, "rtol": 1e-6}
    assert torch.autograd.gradcheck(function, values, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(function, values, check_fwd_over_rev=True, **options)


def of_one_vector(function, values):
    def joined(vector):
        parts = vector.split([value.numel() for value in values])
        return function(*(part.view_as(value) for part, value in zip(parts, values, strict=True)))

    return joined, flat(values).detach().requires_grad_()


@each(DISTINCT)
@pytest.mark.usefixtures("without_cudnn")
def test_float32_follows_float64(case, device):
    function, values = pure_function(case, torch.float32, device)
    results = derivatives(function, values)
    for got, wanted in zip(results, derivatives(*pure_function(case)), strict=True):
        assert got.dtype == torch.float32
        near(got, wanted, 1e-3)
    with forward_ad.dual_level():
        duals = [forward_ad.make_dual(v.detach(), torch.ones_like(v)) for v in values]
        slope = forward_ad.unpack_dual(function(*duals).sin().sum()).tangent
    near(slope, results[1].sum().cpu().double(), 1e-3)


@pytest.mark.slow
@each(CASES)
def test_every_precision_follows_float64(case, device):
    """This is all of ``qtorch doctor``'s checks, and the dtypes of half-precision results."""
    device = torch.device(device)
    assert not examine(case, device, precisions_of(device)).faults
    if case.differentiable and case.has_half(device):
        for dtype in (torch.bfloat16, torch.float16):
            target, inputs = case.build(dtype, device)
            assert flat(target(*inputs)).dtype == dtype


@each([case for case in DIFFERENTIABLE if not case.like or "half on cpu" in case.exempt])
def test_autocast(case, device):
    function, values = pure_function(case, torch.float32, device)
    with torch.autocast(device):
        output = function(*values)
    near(output, function(*values).cpu().double(), 0.05)
    assert flat(torch.autograd.grad(output.sum(), values, materialize_grads=True)).isfinite().all()


@each(DISTINCT, "vmap")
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


@each(DIFFERENTIABLE)
def test_any_memory_layout_and_grad_mode(case, device):
    target, inputs = case.build(device=device)
    wanted = flat(target(*inputs))
    before = [x.clone() for x in inputs]
    strided = [torch.stack([x, x], -1)[..., 1] for x in inputs]
    transposed = [x.transpose(0, -1).contiguous().transpose(0, -1) for x in inputs]
    shifted = [torch.cat([x.new_zeros(1), x.flatten()])[1:].view_as(x) for x in inputs]
    for variant in (strided, transposed, shifted):
        close(flat(target(*variant)), wanted)
    with torch.inference_mode():
        close(flat(target(*inputs)), wanted)
    close(inputs, before, 0)


@each([case for case in SMALL if case.module])
def test_modules_copy_save_and_freeze(case):
    module, inputs = case.build()
    module(*inputs)
    stored = io.BytesIO()
    torch.save(module.state_dict(), stored)
    fresh = case.build()[0]
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    wanted = flat(module.eval()(*inputs))
    for twin in (fresh.eval(), copy.deepcopy(module), module.requires_grad_(False)):
        close(flat(twin(*inputs)), wanted)
    assert repr(module).startswith(type(module).__name__)


@each(DISTINCT)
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


@each(DISTINCT)
def test_the_seed_alone_fixes_it(case):
    def result(seed):
        torch.manual_seed(seed)
        target, inputs = case.build()
        return flat(target(*inputs))

    numpy_state = np.random.get_state()[1].copy()
    first = result(1)
    assert torch.equal(first, result(1))
    assert not torch.equal(first, result(2))
    assert (np.random.get_state()[1] == numpy_state).all()


@each(DIFFERENTIABLE, "refusals")
def test_refuses_a_wrong_last_dimension_or_dtype(case):
    target, (first, *others) = case.build()
    state = copy.deepcopy(target.state_dict()) if case.module else {}
    size = first.shape[-1] + 1
    with pytest.raises(ValueError, match=rf"\b{size}\b"):
        target(torch.cat([first, first[..., :1]], -1), *others)
    with pytest.raises(TypeError, match="int64"):
        target(first.long(), *others)
    close(target.state_dict() if case.module else {}, state, 0)
