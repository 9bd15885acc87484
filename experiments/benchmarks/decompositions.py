"""Cholesky and the SVD against torch on the real 4n×4n form, and against quatica."""

from collections.abc import Iterator
from functools import partial

import torch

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
