"""The elementwise functions where they are hard: special points, extreme sizes and broadcasting."""

import cmath
import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation, Slerp
from torch.autograd.functional import hessian, jacobian

import qtorch
from tests import oracles as ref
from tests.optional import given, numpy_st, optional
from tests.oracles import Q, T, close, randn

roma = optional("roma")


def q(*components):
    return torch.tensor([*components, 0, 0, 0][:4], dtype=torch.float64)


@given(numpy_st.mutually_broadcastable_shapes(num_shapes=2, max_dims=3, min_side=0, max_side=4))
def test_mul_broadcasts_with_the_gradients_of_plain_autograd(shapes):
    a, b = (randn(*shape, 4).requires_grad_() for shape in shapes.input_shapes)
    ours, theirs = qtorch.mul(a, b), ref.mul(a, b)
    close(ours, theirs)
    assert isinstance(ours.grad_fn, torch.autograd.function.BackwardCFunction)
    close(*(torch.autograd.grad(y.sin().sum(), (a, b)) for y in (ours, theirs)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shapes", [((300_000,), (300_000,)), ((300_000,), ()), ((600, 1), (500,))])
def test_large_products(shapes, dtype):
    a, b = (torch.randn(*shape, 4, dtype=dtype) for shape in shapes)
    close(qtorch.mul(a, b), T(Q(a) * Q(b)), 50 * torch.finfo(dtype).eps)


def test_backward_is_four_times_the_conjugate_ghr_gradient():
    a, b, c = randn(3, 4).requires_grad_(), randn(3, 4), randn(3, 4)
    qtorch.mul(b, qtorch.mul(a, c)).sin().sum().backward()
    close(
        a.grad, 4 * ref.ghr(lambda a: ref.mul(b, a, c).sin().sum(), a, "1", True, real_output=True)
    )


def test_a_product_can_be_changed_in_place_and_promotes():
    a = randn(3, 4).requires_grad_()
    assert qtorch.mul(a, a).relu_().requires_grad
    assert qtorch.mul(a.float(), a).dtype == torch.float64
    with pytest.raises(ValueError, match=r"broadcast, got \(3,\) and \(2,\)"):
        qtorch.mul(a, randn(2, 4))


@pytest.mark.parametrize(
    "name", ["abs", "inv", "normalize", "exp", "log", "sqrt", "to_rotvec", "to_rotation_matrix"]
)
def test_empty_batches(name):
    assert getattr(qtorch, name)(randn(0, 3, 4)).shape[:2] == (0, 3)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (torch.float64, 1e200),
        (torch.float64, 1e-200),
        (torch.float32, 1e30),
        (torch.float32, 1e-30),
        (torch.float16, 300),
    ],
)
def test_sizes_whose_squares_leave_the_range(dtype, scale):
    base = q(-1, 2, 2, 4)
    x, tolerance = (base * scale).to(dtype), 4 * torch.finfo(dtype).eps
    close(qtorch.abs(x).double() / scale, 5.0, tolerance)
    close(qtorch.inv(x).double() * scale, T(1 / Q(base)), tolerance)
    close(qtorch.normalize(x), base / 5, tolerance)
    close(qtorch.sqrt(x).double() / math.sqrt(scale), T(np.sqrt(Q(base))), tolerance)
    close(qtorch.log(x), T(np.log(Q(base))) + q(math.log(scale)), tolerance)
    close(qtorch.to_rotation_matrix(x), roma.unitquat_to_rotmat(base.roll(-1) / 5), tolerance)
    close(jacobian(qtorch.abs, x), base / 5, tolerance)


@pytest.mark.parametrize(
    "z", [0.5 + 0.5j, 1, -1, -4, 2 + 1e-9j, -2 + 1e-200j, 3j, 1 + 0.06j, 1 + 0.07j]
)
@pytest.mark.parametrize("name", ["exp", "log", "sqrt"])
def test_agrees_with_the_complex_function(name, z):
    expected = getattr(cmath, name)(z)
    close(getattr(qtorch, name)(q(z.real, z.imag)), q(expected.real, expected.imag), 1e-14)
    close(
        qtorch.pow(q(z.real, z.imag), 0.3),
        q((complex(z) ** 0.3).real, (complex(z) ** 0.3).imag),
        1e-14,
    )


def test_special_values():
    close(qtorch.inv(torch.stack([q(1), q(2)])), torch.stack([q(1), q(0.5)]))
    close(qtorch.log(q(0)), q(-math.inf))
    close(qtorch.exp(qtorch.log(q(0))), q(0))
    close(qtorch.sqrt(q(0)), q(0))
    close(qtorch.normalize(q(0)), q(0))
    assert qtorch.inv(q(0)).isnan().all()
    assert qtorch.abs(q(math.inf, 1)) == math.inf
    close(
        qtorch.pow(q(0), torch.tensor([0.0, 0.5, 2.0, -1.0])),
        torch.stack([q(1), q(0), q(0), q(math.inf)]),
    )
    close(tuple(qtorch.to_polar(q(-2))), (q(2)[0], q(1)[:3], q(math.pi)[0]))


def series(coefficients, centre):
    """A power series in q − centre: smooth everywhere, so an oracle for the derivatives."""

    def function(x):
        total, power = 0, q(1)
        for coefficient in coefficients:
            total, power = total + coefficient * power, ref.mul(power, x - q(centre))
        return total

    return function


ROOT = [math.prod((0.5 - k) / (k + 1) for k in range(n)) for n in range(25)]
SMOOTH = {
    "exp": (qtorch.exp, series([1 / math.factorial(n) for n in range(25)], 0), [0, 1, -1]),
    "log": (qtorch.log, series([0, *((-1) ** (n + 1) / n for n in range(1, 25))], 1), [1]),
    "sqrt": (qtorch.sqrt, series(ROOT, 1), [1]),
    "pow 0.5": (lambda x: qtorch.pow(x, 0.5), series(ROOT, 1), [1]),
    "pow 2": (lambda x: qtorch.pow(x, 2), lambda x: ref.mul(x, x), [0, 1, -1]),
    "pow 2.0": (lambda x: qtorch.pow(x, torch.tensor(2.0)), lambda x: ref.mul(x, x), [0, 1, -1]),
    "pow 3.0": (lambda x: qtorch.pow(x, 3.0), lambda x: ref.mul(x, x, x), [0, -1]),
    "pow 1.0": (lambda x: qtorch.pow(x, 1.0), lambda x: x, [0, -1]),
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("offset", [0, 1e-170, 1e-9, 0.062, 0.063])
def test_first_and_second_derivatives_on_and_near_the_real_axis(name, offset):
    ours, oracle, places = SMOOTH[name]
    weights = randn(4)
    for w in places:
        if offset and offset < 0.01 and w <= 0 and name.endswith(".0"):
            continue  # a real exponent reaches these through the polar form, which is singular here
        x = q(w, 0.6 * offset, 0, 0.8 * offset)
        close(jacobian(ours, x), jacobian(oracle, x), 1e-12)
        close(*(hessian(lambda x, f=f: f(x) @ weights, x) for f in (ours, oracle)), 1e-11)


def test_rotation_vectors_are_smooth_at_the_identity():
    close(jacobian(lambda x: qtorch.to_rotvec(x).sum(), q(1)), q(0, 2, 2, 2))
    close(jacobian(qtorch.from_rotvec, q(0)[:3]), torch.eye(4)[:, 1:] / 2)


@pytest.mark.parametrize("angle", [0, 1e-9, math.pi - 1e-9, math.pi])
def test_conversions_at_no_turn_and_half_turns(angle):
    axes = torch.nn.functional.normalize(torch.cat([torch.eye(3).double(), randn(20, 3)]))
    expected = Rotation.from_rotvec((angle * axes).numpy())
    matrices = torch.from_numpy(expected.as_matrix())
    found = qtorch.from_rotation_matrix(matrices)
    assert (
        Rotation.from_quat(found.numpy(), scalar_first=True).inv() * expected
    ).magnitude().max() < 1e-14
    close(roma.rotvec_to_rotmat(qtorch.to_rotvec(-3 * found)), matrices)


def test_slerp():
    ends, times = qtorch.normalize(randn(2, 4)), torch.linspace(0, 1, 7).double()
    expected = Slerp([0, 1], Rotation.from_quat(ends.numpy(), scalar_first=True))(times.numpy())
    for sign in (1, -1):
        close(
            qtorch.to_rotation_matrix(qtorch.slerp(ends[0], sign * ends[1], times)),
            expected.as_matrix(),
        )
    close(jacobian(lambda x: qtorch.slerp(q(1), x, 0.25), q(1)), torch.eye(4) / 4)
    close(qtorch.slerp(q(1), q(-0.6, 0.8), 1, shortest=False), q(-0.6, 0.8))


def test_refusals():
    with pytest.raises(ValueError, match="262 is not a multiple of 4"):
        qtorch.from_blocks(randn(2, 262), -1)
    with pytest.raises(ValueError, match=r"mu must be one of .* got 'l'"):
        qtorch.involution(q(1), "l")
    with pytest.raises(TypeError, match="uint8"):
        qtorch.from_rgb(torch.zeros(3, 2, 2, dtype=torch.uint8))
    with pytest.raises(ValueError, match=r"\(\*, 3, H, W\)"):
        qtorch.from_rgb(randn(2, 2, 3))
