"""``unit=True``: steps on the sphere of unit quaternions."""

import copy
from functools import partial

import pytest
import torch
from scipy.spatial.transform import Rotation

from qtorch import nn
from qtorch.optim import (
    QuaternionAdam,
    QuaternionCG,
    QuaternionMuon,
    QuaternionNewton,
    QuaternionSOAP,
    sum_of_squares,
)
from tests import oracles as ref
from tests.optim.helpers import run
from tests.oracles import close, randn

SEARCHING = {
    "Newton": QuaternionNewton,
    "Newton, cg": partial(QuaternionNewton, solver="cg"),
    "Newton, schur": partial(QuaternionNewton, solver="schur"),
    "Newton, approximate": partial(QuaternionNewton, mode="approximate"),
    "Gauss-Newton": partial(QuaternionNewton, curvature="gauss_newton"),
    "Gauss-Newton, cg": partial(QuaternionNewton, curvature="gauss_newton", solver="cg"),
    "CG": QuaternionCG,
}
KINDS = SEARCHING | {"Adam": partial(QuaternionAdam, lr=0.05, betas=(0.7, 0.999))}
every = pytest.mark.parametrize("name", KINDS)


def units(*shape):
    return torch.nn.functional.normalize(randn(*shape, 4), dim=-1)


def turned(q, v):
    """q exp(v), by the matrix exponential of v's real form."""
    pure = torch.nn.functional.pad(v, (1, 0))[..., None, None, :]
    return ref.mul(q, torch.linalg.matrix_exp(ref.real_form(pure))[..., 0])


@pytest.mark.parametrize("solver", ["dense", "augmented", "cg"])
@pytest.mark.parametrize("curvature", ["hessian", "gauss_newton"])
def test_newtons_step_is_that_in_rotation_vectors(curvature, solver):
    start, free, matrix = units(3), randn(2, 4), randn(25, 20) / 4

    def residuals(q, other):
        return (matrix @ torch.cat([q.flatten(), other.flatten()])).sin()

    def in_chart(x):
        return residuals(turned(start, x[:9].view(3, 3)), free + x[9:].view(2, 4))

    def objective(x):
        return in_chart(x).square().sum() + 0.25 * (free.flatten() + x[9:]).square().sum()

    zero, functional = torch.zeros(17).double(), torch.autograd.functional
    bend = functional.hessian(objective, zero)
    if curvature == "gauss_newton":
        j = functional.jacobian(in_chart, zero)
        bend = 2 * j.T @ j + 0.5 * (torch.arange(17) >= 9).diag()
    step = torch.linalg.solve(bend + 30 * torch.eye(17), -functional.jacobian(objective, zero))

    q, other = start.clone().requires_grad_(), free.clone().requires_grad_()
    groups = [{"params": [q], "unit": True}, {"params": [other]}]
    options = {"curvature": curvature, "solver": solver, "damping": 30.0, "weight_decay": 0.5}
    run(QuaternionNewton(groups, **options), lambda: sum_of_squares(residuals(q, other)), 1)
    close(q, turned(start, step[:9].view(3, 3)), 1e-9)
    close(other, free + step[9:].view(2, 4), 1e-9)


@pytest.mark.parametrize("kind", [QuaternionAdam, QuaternionMuon, QuaternionSOAP])
@pytest.mark.parametrize("shape", [(), (2, 3), (600,)], ids=str)
def test_adams_step_is_that_in_rotation_vectors(kind, shape):
    expected, mean, square = units(*shape), 0, 0
    q = expected.clone().requires_grad_()
    optimizer = kind([{"params": [q], "unit": True}], lr=0.1, eps=0.0, weight_decay=0.3)
    for t in (1, 2, 3):
        q.grad = randn(*shape, 4)
        g = ref.mul(ref.conj(expected), q.grad)[..., 1:]
        mean, square = 0.9 * mean + 0.1 * g, 0.999 * square + 0.001 * g.square().mean(-1, True)
        expected = turned(expected, -0.1 * mean / (1 - 0.9**t) / (square / (1 - 0.999**t)).sqrt())
        optimizer.step()
    close(q, expected)


@every
def test_finds_scipys_pose_beside_an_ordinary_shift(name, device):
    points, turn = randn(30, 3), Rotation.from_rotvec([1.0, -0.5, 0.8])
    seen = torch.from_numpy(turn.apply(points.numpy())) + 2 + 0.1 * randn(30, 3)
    best = Rotation.align_vectors(*((t - t.mean(0)).numpy() for t in (seen, points)))[0]
    q = torch.tensor([3.0, 0, 0, 0], dtype=torch.float64, device=device, requires_grad=True)
    shift = torch.zeros(3, dtype=torch.float64, device=device, requires_grad=True)
    pure, target = torch.nn.functional.pad(points, (1, 0)).to(device), seen.to(device)

    def loss():
        return sum_of_squares(ref.mul(q, pure, ref.conj(q))[:, 1:] + shift - target)

    run(KINDS[name]([q, shift], unit=True), loss, {"Adam": 250, "CG": 30}.get(name, 15))
    close(q * q[0].sign(), best.as_quat(canonical=True, scalar_first=True), 1e-6)
    close(shift, seen.mean(0) - torch.from_numpy(best.apply(points.mean(0).numpy())), 1e-5)


@pytest.mark.parametrize("name", [name for name in SEARCHING if "Newton" in name])
def test_averages_rotations_on_a_ring_in_a_few_steps(name):
    truth = units(40)
    first, second = (
        torch.arange(50) % 40,
        torch.cat([torch.arange(1, 41) % 40, torch.arange(20, 30)]),
    )
    measured = turned(ref.mul(ref.conj(truth[first]), truth[second]), 0.01 * randn(50, 3))
    q = turned(truth, 0.15 * randn(40, 3)).requires_grad_()
    optimizer = KINDS[name]([q], unit=True)

    def loss():
        return nn.functional.rotation_loss(ref.mul(q[first], measured), q[second])

    for _ in range(12):
        run(optimizer, loss, 1)
        if optimizer.last_step.gradient_norm < 1e-9:
            break
    assert optimizer.last_step.gradient_norm < 1e-9
    close(q.norm(dim=-1), torch.ones(40), 1e-15)


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_moduli_stay_one_and_a_run_resumes_bit_for_bit(name, dtype):
    q, target = (1e-25 * randn(5, 4)).to(dtype).requires_grad_(), units(5).to(dtype)
    optimizer = KINDS[name]([q], unit=True)
    history = run(optimizer, lambda: sum_of_squares(q - target), 2)
    twin = q.detach().clone().requires_grad_()
    resumed = KINDS[name]([twin])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    later = run(optimizer, lambda: sum_of_squares(q - target), 3)
    assert run(resumed, lambda: sum_of_squares(twin - target), 3) == later
    assert later[-1] < history[0]
    close(q.double().norm(dim=-1), torch.ones(5), torch.finfo(dtype).eps)


@every
def test_a_start_is_normalised_and_so_are_weights_loaded_later(name):
    start, target = randn(3, 4), units(3)
    q = start.clone().requires_grad_()
    optimizer = KINDS[name]([q], unit=True)
    close(q, start / start.norm(dim=-1, keepdim=True))
    with torch.no_grad():
        q.copy_(5 * target)
    run(optimizer, lambda: sum_of_squares(q - target), 1)
    close(q, target, 1e-6)


@every
@pytest.mark.parametrize("value", [0, torch.nan])
def test_a_zero_is_refused_and_nothing_changes(name, value):
    good, bad = torch.ones(2, 4, requires_grad=True), torch.ones(3, 4)
    bad[1] = value
    with pytest.raises(ValueError, match=r"not zero.*entry \(1,\)"):
        KINDS[name]([{"params": [good]}, {"params": [bad.requires_grad_()]}], unit=True)
    assert (good == 1).all()

    optimizer = KINDS[name]([good], unit=True)
    with pytest.raises(ValueError, match="not zero"):
        optimizer.add_param_group({"params": [bad]})
    assert len(optimizer.param_groups) == 1
    good.data[0] = 0
    with pytest.raises(ValueError, match="not zero"):
        run(optimizer, lambda: sum_of_squares(good - 1), 1)


@every
def test_unit_needs_a_quaternion(name):
    vectors, q = torch.ones(2, 3, requires_grad=True), torch.ones(4, requires_grad=True)
    with pytest.raises(ValueError, match=r"needs quaternions.*\(2, 3\)"):
        KINDS[name]([vectors], unit=True)
    with pytest.raises(ValueError, match="needs quaternions"):
        KINDS[name]([{"params": [q]}, {"params": [vectors], "unit": True}])
    with pytest.raises((TypeError, ValueError), match="unit"):
        KINDS[name]([q], unit="yes")


def test_a_failed_step_leaves_moduli_as_they_were():
    q = units(3).requires_grad_()
    optimizer = QuaternionNewton([q], unit=True)
    q.data *= 2
    before = q.detach().clone()
    with pytest.raises(ZeroDivisionError):
        run(optimizer, lambda: 1 / 0, 1)
    assert torch.equal(q, before)


def test_frozen_quaternions_are_left_alone():
    frozen = torch.full((4,), 3.0)
    QuaternionAdam([frozen, torch.ones(4, requires_grad=True)], unit=True)
    assert (frozen == 3).all()


def test_a_state_that_turns_unit_off_is_announced():
    q = units(2).requires_grad_()
    with pytest.warns(UserWarning, match="turn unit=True off"):
        QuaternionAdam([q], unit=True).load_state_dict(QuaternionAdam([q]).state_dict())
