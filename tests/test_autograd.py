import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.gradcheck import GradcheckError

from qtorch.autograd import GHRFunction, check_ghr
from tests import oracles as ref
from tests.oracles import close, conj, inv, mul, randn, unit


def op(value, derivatives):
    return type(
        "Op",
        (GHRFunction,),
        {"value": staticmethod(value), "derivatives": staticmethod(derivatives)},
    )


def around(a, b):
    """∂(a q b)/∂q^μ = a Re(b μ) μ⁻¹."""
    return [mul(a, inv(unit(mu))) * mul(b, unit(mu))[..., :1] for mu in "1ijk"]


ONE = unit("1")
A = torch.linspace(-1, 2, 24).double().sin().view(2, 3, 4)
RIGHT = {
    "product that broadcasts": (
        mul,
        lambda p, q: (around(ONE, q), around(p, ONE)),
        [(2, 1, 4), (3, 4)],
    ),
    "stacked": (
        lambda q: mul(q, q),
        lambda q: torch.stack(around(ONE, q)) + torch.stack(around(q, ONE)),
        [(4, 4)],
    ),
    "constant": (conj, lambda q: [-unit("1") / 2, *[unit("1") / 2] * 3], [(3, 4)]),
    "identity": (lambda q: q, lambda q: [ONE, *[0 * ONE] * 3], [(3, 4)]),
    "jacobian": (lambda q: mul(A, q).sum(1), lambda q: around(A, ONE), [(3, 4)]),
    "real elementwise": (
        lambda q: q.norm(dim=-1),
        lambda q: q / (4 * q.norm(dim=-1, keepdim=True)),
        [(4, 4, 4)],
    ),
    "real total": (lambda p, q: (p * q).sum(), lambda p, q: (q / 4, p / 4), [(2, 3, 4), (3, 4)]),
}


@pytest.mark.parametrize("name", RIGHT)
def test_right_derivatives_pass_every_check(name):
    value, derivatives, shapes = RIGHT[name]
    function, qs = op(value, derivatives), [randn(*shape).requires_grad_() for shape in shapes]
    assert check_ghr(function, *qs)
    assert gradcheck(function.apply, qs, check_forward_ad=True)
    assert gradgradcheck(function.apply, qs)


def test_backward_uses_the_stated_derivatives_even_under_transforms():
    opaque = op(lambda q: q.detach().square().sum(), lambda q: q / 2)
    q = randn(4)
    close(torch.func.grad(opaque.apply)(q), 2 * q)
    close(torch.func.jacfwd(torch.func.jacfwd(opaque.apply))(q), 2 * torch.eye(4))


def cube(q):
    return mul(q, A[0, 0], q, q)


@pytest.mark.parametrize(
    ("slip", "options", "message"),
    [
        (lambda d: 4 * d, {}, "factor of 4 too large"),
        (lambda d: d / 4, {}, "factor of 4 too small"),
        (conj, {}, "conjugate is missing"),
        (lambda d: d, {"side": "right"}, "right derivative"),
        (lambda d: d, {"conjugate": True}, "by the conjugate"),
        (lambda d: d + 1, {}, "off by up to 1"),
    ],
)
def test_check_names_the_derivative_and_the_slip(slip, options, message):
    def derivatives(p, q):
        parts = [ref.ghr(cube, q, mu) for mu in "1ijk"]
        parts[2] = slip(ref.ghr(cube, q, "j", **options))
        return around(ONE, ONE), parts

    with pytest.raises(
        GradcheckError, match=rf"check.\ninput 1: ∂f/∂q\^j is wrong: .*{message}[^\n]*$"
    ):
        check_ghr(op(lambda p, q: p + cube(q), derivatives), randn(4), randn(4))


@pytest.mark.parametrize(
    ("derivatives", "message"),
    [
        (lambda q: 2 * q, "factor of 4"),
        (lambda q: conj(q) / 2, "conjugate"),
        (lambda q: q.detach() / 2, "second derivatives"),
    ],
)
def test_check_of_a_real_function(derivatives, message):
    with pytest.raises(GradcheckError, match=message):
        check_ghr(op(lambda q: q.square().sum(), derivatives), torch.randn(2, 4))


def test_two_derivatives_do_not_determine_a_quaternion_function():
    with pytest.raises(ValueError, match="μ = 1, i, j, k"):
        check_ghr(op(conj, lambda q: [(-ONE / 2, ONE)]), randn(4))


@pytest.mark.parametrize(("size", "gain"), [(1e-10, 1), (1e10, 1), (1, 1e-12), (1e-20, 1e30)])
def test_the_check_has_no_units(size, gain):
    def value(q):
        return gain / q.square().sum()

    def gradient(q):
        return -gain * q / q.square().sum().square() / 2

    q = size * randn(4)
    assert check_ghr(op(value, gradient), q)
    with pytest.raises(GradcheckError, match="sign is reversed"):
        check_ghr(op(value, lambda q: -gradient(q)), q)
    with pytest.raises(GradcheckError, match="second derivatives"):
        check_ghr(op(value, lambda q: gradient(q.detach()) + 0 * q), q)


@pytest.mark.parametrize("size", [0, 1e-12, 1e5])
def test_the_check_suits_a_function_with_a_scale_of_its_own(size):
    q = size * randn(4)
    assert check_ghr(op(lambda q: (q + 1).sin().sum(), lambda q: (q + 1).cos() / 4), q)
    with pytest.raises(GradcheckError, match="4 too large"):
        check_ghr(op(lambda q: (q + 1).sin().sum(), lambda q: (q + 1).cos()), q)


def test_the_check_refuses_where_it_can_tell_nothing():
    with pytest.raises(ValueError, match="wrong ones would pass"):
        check_ghr(op(lambda q: q.square().sum(), lambda q: -q), 1e-10 * randn(4), atol=1e-6)
    with pytest.raises(ValueError, match="wrong ones would pass"):
        check_ghr(op(lambda q: 1e12 + q.square().sum(), lambda q: -q), randn(4))
    assert check_ghr(op(lambda q: (q / q.norm()).square().sum(), lambda q: 0 * q), randn(4))
    assert check_ghr(op(lambda q: (q - 1).square().sum(), lambda q: (q - 1) / 2), 1 + 0 * randn(4))
