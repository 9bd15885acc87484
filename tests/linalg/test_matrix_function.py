"""``matrix_function`` against SciPy, and against autograd through formulas with no eigenvectors."""

import pytest
import scipy.linalg
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

from qtorch import linalg
from qtorch.linalg import matrix_function
from tests import oracles as ref
from tests.linalg.matrices import along, by_real_form, derivatives, diagonal, hermitian, turned
from tests.oracles import close, randn, relative_error


def sign(m):
    """By Newton's iteration."""
    for _ in range(25):
        m = (m + m.inverse()) / 2
    return m


def root(m):
    """By the iteration of Denman and Beavers."""
    z = torch.eye(m.shape[-1]).to(m)
    for _ in range(25):
        m, z = (m + z.inverse()) / 2, (z + m.inverse()) / 2
    return m


def oracle(function):
    return lambda a: by_real_form(function)(hermitian(a))


def shifted(m):
    return m - 1.5 * torch.eye(m.shape[-1])


FUNCTIONS = {
    "exp": (torch.exp, torch.matrix_exp),
    "sqrt": (torch.sqrt, root),
    "reciprocal": (torch.reciprocal, torch.inverse),
    "relu": (
        lambda x: (x - 1.5).relu(),
        lambda m: (sign(shifted(m)) @ shifted(m) + shifted(m)) / 2,
    ),
    "step": (lambda x: x > 1.5, lambda m: (sign(shifted(m)) + torch.eye(m.shape[-1])) / 2),
    "nearly linear": (lambda x: 30 * x + x.exp(), lambda m: 30 * m + m.matrix_exp()),
}
GAPS = [0, *(10.0**-n for n in range(1, 17))]
TOLERANCES = {torch.float32: (1e-5, 1e-3), torch.float64: (1e-11, 1e-7)}


@pytest.mark.parametrize("name", ["exp", "log", "sqrt"])
def test_equals_scipy(name, device):
    a = torch.stack([turned([0.1, 1, 1, 5]), diagonal([2, 2, 2, 2])])
    found = matrix_function(a.to(device), getattr(torch, name))
    for matrix, result in zip(a, found, strict=True):
        expected = getattr(scipy.linalg, f"{name}m")(linalg.to_complex(matrix).numpy())
        close(linalg.to_complex(result), expected)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("dtype", TOLERANCES, ids=str)
def test_two_derivatives_are_accurate_at_every_gap(name, dtype, device):
    f, reference = FUNCTIONS[name]
    spectra = [[1, 1 + gap, 1 + 3 * gap, 2, 2 + gap] for gap in GAPS]
    a = torch.stack([make(s) for make in (diagonal, turned) for s in spectra]).to(dtype)
    vectors = randn(2, *a.shape)
    found = derivatives(lambda a: matrix_function(a, f), a.to(device), *vectors)
    expected = derivatives(oracle(reference), a.double(), *vectors)
    for got, wanted, tolerance in zip(found, expected, TOLERANCES[dtype], strict=True):
        assert max(map(relative_error, got, wanted)) < tolerance


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_derivatives_ignore_units(scale):
    a, vectors = turned([1, 1, 1.001, 1.1, 3]), randn(2, 5, 5, 4)
    found = derivatives(lambda a: matrix_function(a * scale, torch.sqrt), a.float(), *vectors)
    for got, wanted in zip(found, derivatives(oracle(root), a, *vectors), strict=True):
        assert relative_error(got, wanted * scale**0.5) < 1e-3


@pytest.mark.parametrize("scale", [1e-2, 1e-3])
def test_a_function_that_cancels_inside(scale):
    a = scale * torch.stack([turned([0, 0, gap, 1, 1 + gap]) for gap in GAPS[:9]])
    vectors = randn(2, *a.shape)
    found = derivatives(lambda a: matrix_function(a, lambda x: x.exp() - 1), a.float(), *vectors)
    for got, wanted in zip(found, derivatives(oracle(torch.matrix_exp), a, *vectors), strict=True):
        assert max(map(relative_error, got, wanted)) < 1e-3


@pytest.mark.parametrize("mode", ["F", "R", "FF", "FR", "RF", "RR"])
def test_every_mode_at_ties_with_a_captured_tensor(mode):
    """The rate, one for each matrix, moves along the line too."""
    a, (weights, direction) = (
        torch.stack([diagonal([0, 0, 1]), turned([1, 1, 1])]),
        randn(2, 2, 3, 3, 4),
    )

    def ours(a):
        return (matrix_function(a, lambda x: (a[:, 0, 1:2, 1].exp() * x).exp()) * weights).sum()

    def theirs(a):
        return (oracle(torch.matrix_exp)(a[:, :1, 1:2, 1:2].exp() * a) * weights).sum()

    close(along(ours, a, direction, mode), along(theirs, a, direction, "R" * len(mode)))


def test_captured_tensors_by_finite_differences():
    def power(a, t):
        return matrix_function(a, lambda x: x**t)

    a, t = diagonal([2, 2, 1]).requires_grad_(), torch.tensor(0.3).double().requires_grad_()
    for inputs in [(a, t), (a.detach(), t)]:
        assert torch.autograd.gradcheck(power, inputs, check_forward_ad=True, fast_mode=True)
        assert torch.autograd.gradgradcheck(power, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_the_function_is_called_only_in_the_forward_pass():
    a = diagonal([1, 1, 2]).requires_grad_()
    terms = [matrix_function(a, lambda x: x**n) for n in (2, 3)]  # noqa: B023
    (first,) = torch.autograd.grad(terms[0][0, 0, 0], a, create_graph=True)
    close(
        [first[0, 0, 0].item(), torch.autograd.grad(first[0, 0, 0], a)[0][0, 0, 0].item()],
        [2.0, 2.0],
    )


@pytest.mark.parametrize(
    ("f", "values", "order"),
    [
        (torch.sqrt, [0, 0, 1], 1),
        (lambda x: x**1.5, [0, 1, 1], 2),
        (lambda x: x > 1, [1, 1 + 2**-52, 2], 1),
        (lambda x: (x - 1).abs(), [1 - 2**-52, 1 + 2**-51, 2], 2),
        (torch.exp, [1, 2, 3], 3),
    ],
)
def test_missing_derivatives_are_nan_and_leave_the_rest_alone(f, values, order):
    a, direction = torch.stack([diagonal(values), turned([3, 3, 4])]), randn(2, 3, 3, 4)

    def total(a):
        return (matrix_function(a, f) * direction).sum()

    close(
        torch.func.vmap(total)(a[None])[0],
        (diagonal(f(a[0, ..., 0].diagonal())) * direction[0]).sum()
        + (matrix_function(a[1], f) * direction[1]).sum(),
    )
    for letter in "RF":
        assert along(total, a, direction, letter * (order - 1)).isfinite()
        assert along(total, a, direction, letter * order).isnan()
    if order < 3:
        found = derivatives(lambda a: matrix_function(a, f), a, direction, direction)[order - 1]
        assert found[0].isnan().all()
        assert found[1].isfinite().all()


def test_checkpointing_and_dual_tensors():
    a, weights = turned([1, 1, 2]).requires_grad_(), randn(3, 3, 4)
    expected = derivatives(oracle(torch.matrix_exp), a, weights, weights)
    found = derivatives(
        lambda a: checkpoint(matrix_function, a, torch.exp, use_reentrant=False),
        a,
        weights,
        weights,
    )
    close(found, expected)
    with forward_ad.dual_level():
        dual = matrix_function(forward_ad.make_dual(a, weights), torch.exp)
        close(forward_ad.unpack_dual(dual).tangent, expected[0])


@pytest.mark.parametrize("shape", [(0, 0), (0, 2, 2), (1, 1)])
def test_the_smallest_matrices(shape):
    a = randn(*shape, 4).requires_grad_()
    y = matrix_function(a, torch.exp)
    close([y, *torch.autograd.grad(y.sum(), a)], [ref.scalar(a[..., 0].exp())] * 2)


def test_refusals():
    a = diagonal([1, 1, 1]).requires_grad_()
    for f, error, message in [
        ("sqrt", TypeError, "f must be a function.*str"),
        (lambda x: 1.0, TypeError, "real tensor, got float"),
        (lambda x: 1j * x, TypeError, "real tensor, got torch.complex128"),
        (torch.sum, ValueError, r"elementwise.*\(3,\), got \(\)"),
        (lambda x: x.softmax(-1), ValueError, "elementwise"),
        (lambda x: x / x.sum(), ValueError, "elementwise"),
    ]:
        with pytest.raises(error, match=message):
            matrix_function(a, f)
    with pytest.raises(ValueError, match="square"):
        matrix_function(randn(2, 3, 4), torch.exp)
    assert along(lambda a: matrix_function(a, lambda x: x / x.sum()).sum(), a, a, "R").isnan()


class Power(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.t = torch.nn.Parameter(torch.tensor(0.5).double())

    def forward(self, a):
        return matrix_function(a, lambda x: x**self.t)


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["compile", "export"])
def test_a_graph_trains_a_captured_parameter(tool):
    torch.compiler.reset()
    module, example = Power(), torch.stack([turned([1, 2, 3, 4, 5])] * 2).requires_grad_()
    if tool == "compile":
        run = torch.compile(module, fullgraph=True, backend="aot_eager")
    else:
        free = (dict.fromkeys(range(3), torch.export.Dim.DYNAMIC),)
        run = torch.export.export(module, (example,), dynamic_shapes=free).module()
    a = torch.stack([diagonal([2, 1, 1]), *(turned([1, 2, n]) for n in range(3, 8))])
    weights, expected = randn(*a.shape), oracle(root)(a.requires_grad_())
    y = run(a)
    close(y, expected)
    grad_a, grad_t = torch.autograd.grad(y, [a, *run.parameters()], weights)
    ends = [(matrix_function(a, lambda x, t=t: x**t) * weights).sum() for t in (0.499999, 0.500001)]
    close(grad_t, (ends[1] - ends[0]) / 2e-6, 1e-7)
    (wanted,) = torch.autograd.grad(expected, a, weights)
    close(grad_a[1:], wanted[1:])
    assert grad_a[0].isnan().all() if tool == "export" else grad_a[0].allclose(wanted[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [linalg.svdvals, lambda a: linalg.matrix_function(a, torch.exp)]
)
def test_forward_mode_through_a_graph_is_right_or_refused(function):
    a, change = torch.randn(2, 3, 3, 4, dtype=torch.float64)

    def slope(f):
        return torch.func.jvp(f, (a,), (change,))[1]

    with pytest.raises(RuntimeError, match="no forward-mode derivative"):
        slope(make_fx(lambda a: function(a))(a))
    expected = (function(a + 1e-6 * change) - function(a - 1e-6 * change)) / 2e-6
    found = torch.compile(slope, backend="aot_eager")(function)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
