"""``from_rotation_matrix`` of matrices that are not quite rotations."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation

import qtorch
from tests.oracles import close, randn


def rotations(count):
    return torch.from_numpy(Rotation.from_quat(randn(count, 4).numpy()).as_matrix())


def by_scipy(m):
    found = Rotation.from_matrix(m.double().numpy())
    return torch.from_numpy(found.as_quat(scalar_first=True, canonical=True))


@pytest.mark.parametrize(
    "dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16], ids=str
)
@pytest.mark.parametrize(("scale", "noise"), [(2, 0), (1, 1e-3), (0.01, 0.1), (300, 0.2)])
def test_scaled_and_noisy_rotations(dtype, scale, noise, device):
    m = (scale * (rotations(200) + noise * randn(200, 3, 3))).to(dtype)
    found = qtorch.from_rotation_matrix(m.to(device))
    assert found.dtype == dtype
    close(found.double(), by_scipy(m), max(4 * torch.finfo(dtype).eps, 1e-14))


@pytest.mark.parametrize(("dtype", "digits"), [(torch.float32, 3), (torch.float64, 7)])
def test_converges_whatever_the_singular_values(dtype, digits):
    left, right = rotations(5000), rotations(5000)
    values = 10 ** (-digits * torch.rand(5000, 3).double() ** 3)
    values[:, 0] = 1
    found = qtorch.from_rotation_matrix((left * values[:, None] @ right).to(dtype))
    errors = (found - by_scipy(left @ right)).norm(dim=-1)
    sensitivity = 1 / values[:, 1:].sum(-1)
    assert (errors <= 20 * torch.finfo(dtype).eps * sensitivity).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_only_matrices_without_a_positive_determinant_give_nan(dtype):
    reflection = torch.tensor([[[0.6, -0.8, 0], [-0.8, -0.6, 0], [0, 0, 1]]]).double()
    singular = [randn(50, 2, 3)[:, rows] for rows in ([0, 1, 0], [0, 1, 1], [0, 0, 1])]
    filled = [torch.full((1, 3, 3), value).double() for value in (0, math.nan, math.inf)]
    good = rotations(2)
    m = torch.cat([good, reflection, -rotations(9), *singular, *filled]).to(dtype).requires_grad_()
    for function in (qtorch.from_rotation_matrix, torch.vmap(qtorch.from_rotation_matrix)):
        found = function(m)
        close(found[:2], by_scipy(good), 1e-6)
        assert found[2:].isnan().all()
        assert torch.autograd.grad(found.sum(), m)[0][:2].isfinite().all()


def test_at_a_half_turn_the_largest_component_is_positive():
    axes = torch.nn.functional.normalize(randn(50, 3))
    m = 2 * axes[:, :, None] * axes[:, None] - torch.eye(3)
    expected = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
    for scale in (1, 3):
        close(qtorch.from_rotation_matrix(scale * m), torch.nn.functional.pad(expected, (1, 0)))
