"""Independent references, on numpy-quaternion and torch's real ops. Nothing here imports qtorch."""

import itertools

import numpy as np
import torch

from tests import plain_quaternion
from tests.optional import MISSING, optional

quaternion = plain_quaternion if "quaternion" in MISSING else optional("quaternion")

UNITS = dict(zip("1ijk", quaternion.from_float_array(np.eye(4)), strict=True))
TABLE = torch.from_numpy(
    quaternion.as_float_array(np.outer(list(UNITS.values()), list(UNITS.values())))
)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def close(actual, expected, tolerance=1e-10):
    expected = (
        torch.as_tensor(expected, dtype=actual.dtype)
        if isinstance(actual, torch.Tensor)
        else expected
    )
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, check_device=False)


def relative_error(actual, expected):
    actual, expected = (t.detach().cpu().double() for t in (actual, expected))
    assert actual.shape == expected.shape
    return float((actual - expected).norm() / expected.norm())


def Q(tensor):
    return quaternion.from_float_array(np.array(tensor.detach().cpu().double().numpy()))


def T(array):
    return torch.from_numpy(np.array(quaternion.as_float_array(array)))


def sixteen(real_op, left, right):
    """A real bilinear op on every pair of components, summed by the Hamilton table."""
    parts = [
        real_op(left[..., a], right[..., b]).unsqueeze(-1) * TABLE[a, b].to(left)
        for a, b in itertools.product(range(4), repeat=2)
    ]
    return sum(parts)


def mul(*factors):
    product = factors[0]
    for factor in factors[1:]:
        product = torch.einsum("...a,...b,abc->...c", product, factor, TABLE.to(factor))
    return product


def conj(q):
    return torch.cat([q[..., :1], -q[..., 1:]], -1)


def inv(q):
    return conj(q) / q.square().sum(-1, keepdim=True)


def unit(name):
    return T(UNITS[name]) if isinstance(name, str) else name


def turned(q, mu):
    return mul(unit(mu), q, inv(unit(mu)))


def scalar(x):
    """Real numbers as quaternions."""
    return torch.as_tensor(x, dtype=torch.float64).unsqueeze(-1) * unit("1")


def matmul(*factors):
    product = factors[0]
    for factor in factors[1:]:
        product = sixteen(torch.matmul, product, factor)
    return product


def adjoint(a):
    return conj(a).transpose(-3, -2)


def eye(n):
    return scalar(torch.eye(n))


def gram_schmidt(a):
    """The columns of a tall matrix, made orthonormal in turn."""
    columns = []
    for column in a.split(1, 1):
        for earlier in columns:
            column = column - matmul(earlier, adjoint(earlier), column)
        columns.append(column / column.norm())
    return torch.cat(columns, 1)


def real_form(a):
    *batch, m, n, _ = a.shape
    return torch.einsum("...mna,abc->...mcnb", a, TABLE.to(a)).reshape(*batch, 4 * m, 4 * n)


def from_real_form(matrix):
    return matrix[..., ::4].unflatten(-2, (matrix.shape[-2] // 4, 4)).transpose(-2, -1)


def linear(x, weight, bias=None):
    y = sixteen(lambda w, x: x @ w.T, weight, x)
    return y if bias is None else y + bias


def ghr(f, q, mu="1", conjugate=False, side="left", real_output=False):
    """A GHR derivative straight from its definition, on autograd's partial derivatives."""
    whole = (lambda q: scalar(f(q))) if real_output else f
    partials = torch.autograd.functional.jacobian(whole, q, create_graph=True).movedim(
        -q.ndim - 1, -1
    )
    total = 0
    for a, name in enumerate("1ijk"):
        axis = turned(unit(name), mu) if conjugate else conj(turned(unit(name), mu))
        total = total + (
            mul(partials[..., a, :], axis) if side == "left" else mul(axis, partials[..., a, :])
        )
    return total / 4
