"""The contract's cases for the algebra, the linear algebra and the calculus."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import qtorch
from qtorch import linalg
from tests import oracles as ref
from tests.contract.cases import NO_HALF, Case
from tests.oracles import UNITS, Q, T, randn
from tests.public.surface import public_names

N = torch.from_numpy
QS = [(3, 4)]

#: Every public op of the algebra, the linear algebra and the calculus.
OP_NAMES = {
    name
    for name, _ in public_names()
    if name.rpartition(".")[0] in ("", "linalg", "calculus", "autograd")
}


def rotation(q):
    return Rotation.from_quat(q.numpy(), scalar_first=True)


def from_rotation(r):
    return N(r.as_quat(scalar_first=True, canonical=True))


def polar_parts(q):
    logarithm = T(np.log(Q(q)))[..., 1:]
    return q.norm(dim=-1), logarithm / logarithm.norm(dim=-1, keepdim=True), logarithm.norm(dim=-1)


def slerp(p, q):
    q = q * (p * q).sum(-1, keepdim=True).sign()
    return T(Q(p) * (1 / Q(p) * Q(q)) ** 0.3)


def from_euler(order):
    return lambda a: N(Rotation.from_euler(order, a.numpy()).as_quat(scalar_first=True))


def op(name, inputs, oracle, call=None, **options):
    function = qtorch
    for part in name.split()[0].split("."):
        function = getattr(function, part)
    return Case(
        name, (lambda *x: call(function, *x)) if call else function, inputs, oracle, **options
    )


ALGEBRA = [
    op("mul", [(3, 1, 4), (4, 4)], lambda p, q: T(Q(p) * Q(q))),
    op("conj", QS, lambda q: T(Q(q).conj())),
    op("abs", QS, lambda q: N(np.abs(Q(q)).astype(float))),
    op("inv", QS, lambda q: T(1 / Q(q))),
    op("normalize", QS, lambda q: T(Q(q) / np.abs(Q(q)))),
    op("exp", QS, lambda q: T(np.exp(Q(q)))),
    op("log", QS, lambda q: T(np.log(Q(q)))),
    op("sqrt", QS, lambda q: T(np.sqrt(Q(q)))),
    op("pow", [(3, 4), (3,)], lambda q, t: T(Q(q) ** t.numpy())),
    op("pow whole", QS, lambda q: T(Q(q) ** -3), lambda f, q: f(q, -3)),
    op("involution", [(3, 4), (4,)], lambda q, mu: T(Q(mu) * Q(q) / Q(mu))),
    op(
        "involution named",
        QS,
        lambda q: T(-UNITS["j"] * Q(q) * UNITS["j"]),
        lambda f, q: f(q, "j"),
    ),
    op("pure", [(4, 3)], lambda v: T((v.numpy() * [UNITS[u] for u in "ijk"]).sum(-1))),
    op("real", QS, lambda q: T((Q(q) + Q(q).conj()) / 2)[..., 0]),
    op("imag", QS, lambda q: T((Q(q) - Q(q).conj()) / 2)[..., 1:]),
    op(
        "polar",
        [(2, 3), (2,), (2,)],
        lambda v, r, a: r[:, None] * torch.cat([a.cos()[:, None], v * a.sin()[:, None]], 1),
        lambda f, axis, modulus, angle: f(modulus, axis, angle),
    ),
    op("to_polar", QS, polar_parts),
    op("rotate", [(3, 4), (3, 3)], lambda q, v: N(rotation(q).apply(v.numpy()))),
    op("slerp", QS * 2, slerp, lambda f, p, q: f(p, q, 0.3)),
    op("to_rotation_matrix", QS, lambda q: N(rotation(q).as_matrix())),
    op(
        "from_rotation_matrix",
        [lambda: 2 * N(rotation(randn(9, 4)).as_matrix()) + 0.1 * randn(9, 3, 3)],
        lambda m: from_rotation(Rotation.from_matrix(m.numpy())),
    ),
    op("to_rotvec", QS, lambda q: N(rotation(q).as_rotvec())),
    op(
        "from_rotvec",
        [(4, 3)],
        lambda v: N(Rotation.from_rotvec(v.numpy()).as_quat(scalar_first=True)),
    ),
    op("from_euler", [(4, 3)], from_euler("xyz"), lambda f, a: f(a, "xyz")),
    op("from_euler two axes", [(3, 2)], from_euler("ZX"), lambda f, a: f(a, "ZX")),
    op("to_euler", QS, lambda q: N(rotation(q).as_euler("xyz")), lambda f, q: f(q, "xyz")),
    op("to_euler proper", QS, lambda q: N(rotation(q).as_euler("ZXZ")), lambda f, q: f(q, "ZXZ")),
    op("cumprod", [(2, 5, 4)], lambda q: T(np.multiply.accumulate(Q(q), 1)), lambda f, q: f(q, -1)),
    op(
        "mean_rotation",
        [(5, 4), lambda: randn(5).exp()],
        lambda q, weights: from_rotation(rotation(q).mean(weights.numpy())),
        lambda f, q, weights: f(q, 0, weights),
    ),
    op("from_xyzw", QS, lambda t: t[..., [3, 0, 1, 2]]),
    op("to_xyzw", QS, lambda q: q[..., [1, 2, 3, 0]]),
    op("from_blocks", [(2, 12)], lambda t: torch.stack(t.chunk(4, 1), -1), lambda f, t: f(t, 1)),
    op("to_blocks", [(2, 3, 4)], lambda q: torch.cat(q.unbind(-1), 0), lambda f, q: f(q, 0)),
    op(
        "from_rgb",
        [(2, 3, 1, 4)],
        lambda x: torch.stack([0 * x[:, 0], *x.unbind(1)], -1)[:, None],
        exempt={"refusal of a shape": "its last dimension is free"},
    ),
    op("to_rgb", [(2, 1, 3, 2, 4)], lambda q: torch.cat(q.unbind(-1)[1:], 1)),
]


def by_real_form(function):
    return lambda *matrices: ref.from_real_form(function(*map(ref.real_form, matrices)))


def complex_form(a):
    z1, z2 = torch.complex(a[..., 0], a[..., 1]), torch.complex(a[..., 2], a[..., 3])
    blocks = [
        (z1, [[1, 0], [0, 0]]),
        (z2, [[0, 1], [0, 0]]),
        (-z2.conj(), [[0, 0], [1, 0]]),
        (z1.conj(), [[0, 0], [0, 1]]),
    ]
    return sum(torch.kron(z.resolve_conj(), torch.tensor(place)) for z, place in blocks)


def hermitian(a):
    return (a + linalg.adjoint(a)) / 2


def weighted(left, values, right):
    """Σ value · left right, which does not depend on the factors' phases."""
    return (
        qtorch.mul(left.unsqueeze(-2), right.unsqueeze(-4)) * values[..., None, :, None, None]
    ).sum(-3)


def eigh_function(f, a):
    values, vectors = f(hermitian(a))
    return weighted(vectors, values.sin(), linalg.adjoint(vectors))


def svd_function(f, a):
    u, values, vh = f(a)
    k = values.shape[-1]
    spare = u[..., k:, :] if u.shape[-2] > k else linalg.adjoint(vh)[..., k:, :]
    rest = weighted(spare, torch.ones_like(spare[..., 0, :, 0]), linalg.adjoint(spare))
    return weighted(u[..., :k, :], values.sin(), vh[..., :k, :, :]), rest


def real_eigh_function(m):
    values, vectors = torch.linalg.eigh((m + m.mT) / 2)
    return vectors * values.sin() @ vectors.mT


def real_svd_function(a):
    u, values, vh = torch.linalg.svd(ref.real_form(a), full_matrices=False)
    basis = u if len(u) > len(values) else vh.mT
    return tuple(
        map(ref.from_real_form, (u * values.sin() @ vh, torch.eye(len(basis)) - basis @ basis.mT))
    )


def real_qr(a):
    q, r = torch.linalg.qr(ref.real_form(a))
    signs = r.diagonal().sign()
    return ref.from_real_form(q * signs), ref.from_real_form(r * signs[:, None])


def definite():
    a = randn(3, 3, 4)
    return ref.matmul(a, ref.adjoint(a)) + ref.eye(3)


def well_conditioned():
    return randn(2, 3, 3, 4) + 5 * ref.eye(3)


def singular_values(a):
    return torch.linalg.svdvals(ref.real_form(a))[..., ::4]


def edges():
    """Of a 3×4 matrix: unsorted, with one repeated, and with an empty row."""
    return torch.tensor([[2, 0, 2, 0, 2], [3, 1, 0, 2, 3]])


def by_edges(q, values, indices):
    matrix = values.new_zeros(3, 4).index_put(tuple(indices), values, accumulate=True)
    return torch.einsum("mn,n...->m...", matrix, q)


def lapack(*arguments):
    return op(*arguments, exempt=NO_HALF)


LINALG = [
    *(
        op(
            f"linalg.matmul {name}",
            [(2, 1, 3, 4, 4), (3, 4, 1, 4)],
            ref.matmul,
            lambda f, a, b, name=name: f(a, b, algorithm=name),
        )
        for name in ("auto", "eight", "expand_a", "expand_b")
    ),
    # torch's sparse tensors have no forward mode, cannot be vmapped and break a compiled graph, so
    # tests/linalg/test_sparse.py holds them to the clauses that remain.
    op(
        "linalg.sparse_mm",
        [(4, 2, 4), (5,), edges],
        by_edges,
        lambda f, q, values, indices: f((indices, values, (3, 4)), q),
    ),
    op(
        "linalg.sparse_mm dense",
        [(2, 3, 4), (5, 2)],
        lambda q, matrix: torch.einsum("mn,nkc->mkc", matrix, q),
        lambda f, q, matrix: f(matrix, q),
    ),
    op("linalg.adjoint", [(3, 1, 4)], ref.adjoint),
    op("linalg.to_real", [(2, 3, 1, 4)], ref.real_form),
    op("linalg.from_real", [lambda: ref.real_form(randn(3, 1, 4))], ref.from_real_form),
    op(
        "linalg.vector_norm",
        [(3, 2, 4)],
        lambda x: N(np.linalg.norm(np.abs(Q(x)).astype(float), 3, 1)),
        lambda f, x: f(x, 3, -1),
    ),
    op("linalg.matrix_norm", [(3, 2, 4)], lambda a: torch.linalg.matrix_norm(ref.real_form(a)) / 2),
    lapack(
        "linalg.to_complex",
        [(3, 1, 4)],
        lambda a: torch.view_as_real(complex_form(a)),
        lambda f, a: torch.view_as_real(f(a)),
    ),
    lapack(
        "linalg.from_complex",
        [lambda: torch.view_as_real(complex_form(randn(3, 1, 4))).flatten(-2)],
        lambda m: m[::2].unflatten(-1, (-1, 4)),
        lambda f, m: f(torch.complex(m[..., ::2], m[..., 1::2])),
    ),
    lapack("linalg.solve", [well_conditioned, (3, 1, 4)], by_real_form(torch.linalg.solve)),
    lapack("linalg.inv", [well_conditioned], by_real_form(torch.linalg.inv)),
    lapack(
        "linalg.cholesky",
        [definite],
        by_real_form(torch.linalg.cholesky),
        lambda f, a: f(hermitian(a)),
    ),
    lapack("linalg.pinv", [(2, 3, 4, 4)], by_real_form(torch.linalg.pinv)),
    lapack(
        "linalg.lstsq",
        [(4, 3, 4), (4, 1, 4)],
        by_real_form(lambda a, b: torch.linalg.lstsq(a, b).solution),
        lambda f, a, b: f(a, b).solution,
    ),
    lapack("linalg.qr tall", [(4, 3, 4)], real_qr),
    lapack("linalg.qr wide", [(2, 3, 4)], real_qr),
    lapack("linalg.eigh", [(3, 3, 4)], by_real_form(real_eigh_function), eigh_function),
    lapack("linalg.svd tall", [(4, 2, 4)], real_svd_function, svd_function),
    lapack("linalg.svd wide", [(2, 3, 4)], real_svd_function, svd_function),
    lapack("linalg.svdvals", [(2, 3, 4, 4)], singular_values),
]


def bowl(q):
    """A convex real function that couples all components."""
    return q.square().sum() + (q.flatten().cumsum(0) / 3).square().sum().add(1).sqrt()


def bend(q):
    return q.sin() * q.roll(1, -1)


def hessian(q, mu="1", nu="1"):
    return ref.ghr(lambda q: ref.ghr(bowl, q, nu, True, real_output=True), q, mu)


def real_hessian(q):
    return torch.autograd.functional.hessian(bowl, q).reshape(q.numel(), -1)


def exact_step(q):
    return -torch.linalg.solve(
        real_hessian(q), torch.autograd.functional.jacobian(bowl, q).flatten()
    ).view_as(q)


def bound(q):
    ratios = torch.linalg.eigvals(
        torch.linalg.solve(4 * ref.real_form(hessian(q)), real_hessian(q))
    )
    return (ratios - 1).abs().max()


def second_order_expansion(q, dq):
    v = dq.flatten()
    return (
        bowl(q)
        + torch.autograd.functional.jacobian(bowl, q).flatten() @ v
        + v @ real_hessian(q) @ v / 2
    )


def augmented(q):
    return torch.cat([ref.turned(q, mu) for mu in "1ijk"])


class Squared(qtorch.autograd.GHRFunction):
    @staticmethod
    def value(q):
        return qtorch.mul(q, q)

    @staticmethod
    def derivatives(q):
        rows = torch.eye(4, dtype=q.dtype, device=q.device)
        parts = [
            qtorch.mul(qtorch.conj(mu), qtorch.real(qtorch.mul(q, mu), True) * rows[0])
            for mu in rows
        ]
        return [parts[0] + q, *parts[1:]]


def transform(name, inputs, oracle, call, **options):
    exempt = {"export": "torch.export does not trace torch.func transforms", **options}
    return op(f"calculus.{name}", inputs, oracle, call, exempt=exempt)


PAIR = [(2, 4)]
CALCULUS = [
    op("calculus.augment", QS, augmented),
    op("calculus.deaugment", [lambda: augmented(randn(3, 4))], lambda h: h[:3]),
    transform(
        "jacobian",
        [(2, 4), (4,)],
        lambda q, mu: ref.ghr(bend, q, mu),
        lambda f, q, mu: f(bend, mu=mu)(q),
    ),
    transform(
        "grad",
        PAIR,
        lambda q: ref.ghr(bowl, q, "1", True, real_output=True),
        lambda f, q: f(bowl)(q),
    ),
    transform("hessian", PAIR, hessian, lambda f, q: f(bowl)(q)),
    transform(
        "augmented_hessian",
        PAIR,
        lambda q: torch.cat([torch.cat([hessian(q, mu, nu) for mu in "1ijk"], 1) for nu in "1ijk"]),
        lambda f, q: f(bowl)(q),
    ),
    transform(
        "hvp",
        PAIR * 2,
        lambda q, v: ref.matmul(hessian(q), v[:, None])[:, 0],
        lambda f, q, v: f(bowl)(q, v),
    ),
    transform("taylor", PAIR * 2, second_order_expansion, lambda f, q, dq: f(bowl, q)(dq)),
    transform("newton_step", PAIR, exact_step, lambda f, q: f(bowl, q, method="schur"), **NO_HALF),
    transform("approximation_bound", PAIR, bound, lambda f, q: f(bowl, q), **NO_HALF),
    Case("autograd.GHRFunction", lambda q: Squared.apply(q), QS, lambda q: T(Q(q) * Q(q))),
]
