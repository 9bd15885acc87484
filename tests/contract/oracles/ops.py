"""The algebra, the linear algebra and the calculus."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch.autograd.functional import jacobian

from qtorch._cases.calculus import bend, bowl
from tests import oracles as ref
from tests.oracles import UNITS, Q, T

N = torch.from_numpy


def rotation(q):
    return Rotation.from_quat(q.numpy(), scalar_first=True)


def from_rotation(r, canonical=False):
    return N(r.as_quat(scalar_first=True, canonical=canonical))


def polar_parts(q):
    logarithm = T(np.log(Q(q)))[..., 1:]
    return q.norm(dim=-1), logarithm / logarithm.norm(dim=-1, keepdim=True), logarithm.norm(dim=-1)


def slerp(p, q, t):
    q = q * (p * q).sum(-1, keepdim=True).sign()
    return T(Q(p) * (1 / Q(p) * Q(q)) ** t)


ALGEBRA = {
    "mul": ref.mul,
    "conj": lambda q: T(Q(q).conj()),
    "abs": lambda q: N(np.abs(Q(q)).astype(float)),
    "inv": lambda q: T(1 / Q(q)),
    "normalize": lambda q: T(Q(q) / np.abs(Q(q))),
    "exp": lambda q: T(np.exp(Q(q))),
    "log": lambda q: T(np.log(Q(q))),
    "sqrt": lambda q: T(np.sqrt(Q(q))),
    "pow": lambda q, t: T(Q(q) ** np.asarray(t, float)),
    "involution": ref.turned,
    "pure": lambda v: T((v.numpy() * [UNITS[u] for u in "ijk"]).sum(-1)),
    "real": lambda q: T((Q(q) + Q(q).conj()) / 2)[..., 0],
    "imag": lambda q: T((Q(q) - Q(q).conj()) / 2)[..., 1:],
    "polar": lambda v, r, a: r[:, None] * torch.cat([a.cos()[:, None], v * a.sin()[:, None]], 1),
    "to_polar": polar_parts,
    "rotate": lambda q, v: N(rotation(q).apply(v.numpy())),
    "slerp": slerp,
    "to_rotation_matrix": lambda q: N(rotation(q).as_matrix()),
    "from_rotation_matrix": lambda m: from_rotation(Rotation.from_matrix(m.numpy()), True),
    "to_rotvec": lambda q: N(rotation(q).as_rotvec()),
    "from_rotvec": lambda v: from_rotation(Rotation.from_rotvec(v.numpy())),
    "from_euler": lambda a, order: from_rotation(Rotation.from_euler(order, a.numpy())),
    "to_euler": lambda q, order: N(rotation(q).as_euler(order)),
    "cumprod": lambda q, dim: T(np.multiply.accumulate(Q(q), dim)),
    "mean_rotation": lambda q, weights: from_rotation(rotation(q).mean(weights.numpy()), True),
    "from_xyzw": lambda t: t[..., [3, 0, 1, 2]],
    "to_xyzw": lambda q: q[..., [1, 2, 3, 0]],
    "from_blocks": lambda t, dim: torch.stack(t.chunk(4, dim), -1),
    "to_blocks": lambda q, dim: torch.cat(q.unbind(-1), dim),
    "from_rgb": lambda x: torch.stack([0 * x[:, 0], *x.unbind(1)], -1)[:, None],
    "to_rgb": lambda q: torch.cat(q.unbind(-1)[1:], 1),
    "random_rotation": lambda _: torch.ones(9),  # the moduli
}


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


def sine_of_eigenvalues(m):
    values, vectors = torch.linalg.eigh((m + m.mT) / 2)
    return vectors * values.sin() @ vectors.mT


def sine_of_singular_values(a):
    u, values, vh = torch.linalg.svd(ref.real_form(a), full_matrices=False)
    basis = u if len(u) > len(values) else vh.mT
    rest = torch.eye(len(basis)) - basis @ basis.mT
    return ref.from_real_form(u * values.sin() @ vh), ref.from_real_form(rest)


def polar(a):
    u, values, vh = torch.linalg.svd(ref.real_form(a), full_matrices=False)
    return ref.from_real_form(u @ vh), ref.from_real_form(vh.mT * values.unsqueeze(-2) @ vh)


def qr(a):
    q, r = torch.linalg.qr(ref.real_form(a))
    signs = r.diagonal().sign()
    return ref.from_real_form(q * signs), ref.from_real_form(r * signs[:, None])


def by_edges(q, values, indices):
    matrix = values.new_zeros(3, 4).index_put(tuple(indices), values, accumulate=True)
    return torch.einsum("mn,n...->m...", matrix, q)


LINALG = {
    "matmul": lambda a, b, **_: ref.matmul(a, b),
    "sparse_mm": by_edges,
    "sparse_mm dense": lambda q, matrix: torch.einsum("mn,nkc->mkc", matrix, q),
    "adjoint": ref.adjoint,
    "eye": lambda _, n: ref.eye(n),
    "to_real": ref.real_form,
    "from_real": ref.from_real_form,
    "vector_norm": lambda x, p, dim: N(np.linalg.norm(np.abs(Q(x)).astype(float), p, dim)),
    "matrix_norm": lambda a: torch.linalg.matrix_norm(ref.real_form(a)) / 2,
    "to_complex": lambda a: torch.view_as_real(complex_form(a)),
    "from_complex": lambda m: m[::2].unflatten(-1, (-1, 4)),
    "solve": by_real_form(torch.linalg.solve),
    "inv": by_real_form(torch.linalg.inv),
    "cholesky": by_real_form(torch.linalg.cholesky),
    "pinv": by_real_form(torch.linalg.pinv),
    "lstsq": by_real_form(lambda a, b: torch.linalg.lstsq(a, b).solution),
    "qr": qr,
    "eigh": by_real_form(sine_of_eigenvalues),
    "svd": sine_of_singular_values,
    "svdvals": lambda a: torch.linalg.svdvals(ref.real_form(a))[..., ::4],
    "matrix_function": by_real_form(lambda m: torch.matrix_exp((m + m.mT) / 8)),
    "polar": polar,
}


def hessian(q, mu="1", nu="1"):
    return ref.ghr(lambda q: ref.ghr(bowl, q, nu, True, real_output=True), q, mu)


def real_hessian(q):
    return torch.autograd.functional.hessian(bowl, q).reshape(q.numel(), -1)


def newton_step(q):
    return -torch.linalg.solve(real_hessian(q), jacobian(bowl, q).flatten()).view_as(q)


def bound(q):
    ratio = torch.linalg.solve(4 * ref.real_form(hessian(q)), real_hessian(q))
    return (torch.linalg.eigvals(ratio) - 1).abs().max()


def taylor(q, step):
    v = step.flatten()
    return bowl(q) + jacobian(bowl, q).flatten() @ v + v @ real_hessian(q) @ v / 2


def augment(q):
    return torch.cat([ref.turned(q, mu) for mu in "1ijk"])


def augmentation_matrix(_, n):
    """Its columns are the images of the real components, taken all w's first."""
    return torch.stack([augment(r.view(4, n).T) for r in torch.eye(4 * n).double()], 1)


CALCULUS = {
    "augment": augment,
    "deaugment": lambda h: h[: len(h) // 4],
    "augmentation_matrix": augmentation_matrix,
    "jacobian": lambda q, mu: ref.ghr(bend, q, mu),
    "grad": lambda q: ref.ghr(bowl, q, "1", True, real_output=True),
    "hessian": hessian,
    "augmented_hessian": lambda q: torch.cat(
        [torch.cat([hessian(q, mu, nu) for mu in "1ijk"], 1) for nu in "1ijk"]
    ),
    "hvp": lambda q, v: ref.matmul(hessian(q), v[:, None])[:, 0],
    "taylor": taylor,
    "newton_step": newton_step,
    "approximation_bound": bound,
}

ORACLES = {
    **ALGEBRA,
    **{f"linalg.{name}": oracle for name, oracle in LINALG.items()},
    **{f"calculus.{name}": oracle for name, oracle in CALCULUS.items()},
    "autograd.GHRFunction": lambda q: T(Q(q) * Q(q)),
}
