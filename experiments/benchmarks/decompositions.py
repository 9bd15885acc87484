"""Decompositions against torch on the real 4n×4n or the complex 2n×2n form, and against quatica."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from experiments.benchmarks.timing import Row, compare, peer
from qtorch import linalg


def run(device: torch.device) -> Iterator[Row]:
    n = 256
    a = torch.randn(n, n, 4, dtype=torch.float64, device=device)
    definite = linalg.matmul(a, linalg.adjoint(a)) + linalg.eye(n, device=device)
    real, real_definite = linalg.to_real(a), linalg.to_real(definite)
    torch.testing.assert_close(
        linalg.to_real(linalg.cholesky(definite)), torch.linalg.cholesky(real_definite)
    )
    torch.testing.assert_close(linalg.svd(a).S, torch.linalg.svdvals(real)[::4])
    cholesky = svd = None
    if (quatica := peer("quatica.decomp")) and (quaternion := peer("quaternion")):
        cholesky = partial(
            quatica.chol_quat_dense, quaternion.from_float_array(definite.cpu().numpy())
        )
        svd = partial(quatica.classical_qsvd_full, quaternion.from_float_array(a.cpu().numpy()))
    for name, matrix, form, theirs in (
        ("cholesky", definite, real_definite, cholesky),
        ("svd", a, real, svd),
    ):
        work, ours = f"linalg.{name}, n = {n}, float64", partial(getattr(linalg, name), matrix)
        yield from compare(
            work, ours, {"real form": (partial(getattr(torch.linalg, name), form), 2)}
        )
        if theirs is not None:
            yield from compare(work, ours, {"quatica": (theirs, None)}, rounds=2)
    for name, matrix, function, by_torch in (
        ("matrix_function", definite, partial(linalg.matrix_function, f=torch.sqrt), _root),
        ("polar", a, linalg.polar, _polar),
    ):
        ours, other = partial(function, matrix), partial(by_torch, matrix)
        torch.testing.assert_close(ours(), other())
        yield from compare(
            f"linalg.{name}, n = {n}, float64", ours, {"complex form": (other, None)}, rounds=5
        )


def _root(a: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(linalg.to_complex(a))
    return linalg.from_complex(vectors * values.sqrt() @ vectors.mH)


def _polar(a: Tensor) -> tuple[Tensor, Tensor]:
    u, values, vh = torch.linalg.svd(linalg.to_complex(a), full_matrices=False)
    return linalg.from_complex(u @ vh), linalg.from_complex(vh.mH * values @ vh)
