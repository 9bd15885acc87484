"""Euler angles against SciPy, in every order, at gimbal lock and near it."""

import math
from itertools import pairwise, product

import pytest
import torch
from scipy.spatial.transform import Rotation

import qtorch
from tests.oracles import close, randn

pytestmark = pytest.mark.filterwarnings("ignore:Gimbal lock")


def orders(count):
    return [
        "".join(axes)
        for letters in ("xyz", "XYZ")
        for axes in product(letters, repeat=count)
        if all(a != b for a, b in pairwise(axes))
    ]


def scipy_quaternions(angles, order):
    found = Rotation.from_euler(order, angles.double().numpy())
    return torch.from_numpy(found.as_quat(scalar_first=True))


def scipy_angles(q, order):
    found = Rotation.from_quat(q.double().numpy(), scalar_first=True)
    return torch.from_numpy(found.as_euler(order))


def near_lock(order, distance):
    """Rotations at this distance from each end of the middle angle's range."""
    low = 0 if order[0] == order[2] else -math.pi / 2
    angles = 6 * torch.rand(100, 3).double() - 3
    angles[:50, 1], angles[50:, 1] = low + distance, low + math.pi - distance
    return scipy_quaternions(angles, order)


def largest_turn(a, b):
    return ((a.cpu().double() - b + math.pi) % math.tau - math.pi).abs().max()


@pytest.mark.parametrize("order", orders(1) + orders(2) + orders(3))
def test_from_euler(order, device):
    angles = 4 * randn(20, len(order))
    close(qtorch.from_euler(angles.to(device), order), scipy_quaternions(angles, order), 1e-14)


@pytest.mark.parametrize("order", orders(3))
def test_to_euler_at_any_scale_and_sign(order, device):
    q = randn(100, 4)
    for scale in (1, -1, 1e-200, -1e200):
        close(qtorch.to_euler(scale * q.to(device), order), scipy_angles(q, order), 1e-13)
    # Here angles are exactly ±π or in lock, and zeros have signs.
    q = torch.tensor([c for c in product([-1.0, 0.0, 1.0], repeat=4) if any(c)], device=device)
    assert largest_turn(qtorch.to_euler(q, order), scipy_angles(q.cpu(), order)) < 1e-6
    for negative in (-q, 0 - q):
        assert torch.equal(qtorch.to_euler(negative, order), qtorch.to_euler(q, order))


@pytest.mark.parametrize("order", orders(3))
def test_at_gimbal_lock_the_third_angle_is_zero(order, device):
    for dtype, distance in [(torch.float64, 0), (torch.float64, 9e-8), (torch.float32, 0)]:
        q = near_lock(order, distance)
        found = qtorch.to_euler(3 * q.to(device, dtype), order)
        assert not found[:, 2].any()
        assert largest_turn(found, scipy_angles(q, order)) < 8 * torch.finfo(dtype).eps


@pytest.mark.parametrize("order", orders(3))
def test_near_gimbal_lock_no_digit_is_lost(order, device):
    for distance in (1e-6, 1e-4, 1e-2):
        q = near_lock(order, distance).float()
        for dtype, tolerance in [(torch.float32, 1e-6), (torch.float64, 1e-14 / distance)]:
            found = qtorch.to_euler(q.to(device, dtype), order)
            assert largest_turn(found, scipy_angles(q, order)) < tolerance
    q = near_lock(order, 1.1e-7)
    assert largest_turn(qtorch.to_euler(q.to(device), order), scipy_angles(q, order)) < 1e-7


def test_small_angles_keep_their_digits():
    angles = 1e-12 * randn(20, 3)
    found = qtorch.to_euler(scipy_quaternions(angles, "ZYX").float(), "ZYX")
    close(1e12 * found, 1e12 * angles, 1e-6)


@pytest.mark.parametrize("jacobian", [torch.func.jacrev, torch.func.jacfwd])
def test_lock_spoils_only_the_outer_derivatives_of_its_own_rotation(jacobian):
    q = torch.cat([near_lock("xyz", 0)[:1], randn(1, 4)])
    found = jacobian(lambda q: qtorch.to_euler(q, "xyz"))(q)
    assert found[0, ::2, 0].isnan().all()
    found[0, ::2, 0] = 0
    assert found.isfinite().all()
    for sign in (1, -1):
        mix = q.new_tensor([1, 0, sign])
        assert jacobian(lambda q, mix=mix: qtorch.to_euler(q, "xyz") @ mix)(q[0]).isnan().all()


def test_special_input():
    close(qtorch.to_euler(torch.zeros(4), "xyz"), [0, 0, 0], 0)
    assert qtorch.to_euler(torch.tensor([1, math.nan, 0, 0]), "zxz").isnan().all()
    close(qtorch.from_euler(torch.tensor(math.pi), "y"), [0, 0, 1, 0], 1e-7)
    assert qtorch.to_euler(qtorch.from_euler(torch.zeros(0, 2, 3), "xyz"), "xyz").shape == (0, 2, 3)


def test_refusals():
    for order in ("", "xyzx", "xYz", "xxy", "abc", "x z"):
        with pytest.raises(ValueError, match=f"order must be one to three letters.*{order!r}"):
            qtorch.from_euler(torch.zeros(3), order)
    with pytest.raises(ValueError, match=r"order must be three letters.*'xy'"):
        qtorch.to_euler(torch.ones(4), "xy")
    with pytest.raises(TypeError, match=r"order must be a string.*list"):
        qtorch.to_euler(torch.ones(4), ["x", "y", "z"])
    with pytest.raises(ValueError, match=r"angles must have shape \(..., 1\), got \(5,\)"):
        qtorch.from_euler(torch.zeros(5), "x")
