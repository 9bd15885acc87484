"""Matrix products, norms, solves and decompositions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qtorch import linalg
from qtorch._cases.case import NO_HALF, NO_OPERAND, Case, op, placed, randn, small
from qtorch._cases.products import DIRECT, EIGHT, TILED

_lapack = partial(op, exempt=NO_HALF)


def rows() -> Iterator[Case]:
    yield from _products()
    yield op("linalg.adjoint", [(3, 1, 4)])
    yield op("linalg.eye", [(1,)], 3, call=placed, exempt=NO_OPERAND)
    yield op("linalg.to_real", [(2, 3, 1, 4)])
    yield op("linalg.from_real", [lambda: linalg.to_real(randn(3, 1, 4))])
    yield op("linalg.vector_norm", [(3, 2, 4)], 3, -1)
    yield op("linalg.matrix_norm", [(3, 2, 4)])
    yield _lapack("linalg.to_complex", [(3, 1, 4)], call=lambda f, a: torch.view_as_real(f(a)))
    yield op(
        "linalg.from_complex",
        [lambda: torch.view_as_real(linalg.to_complex(randn(3, 1, 4))).flatten(-2)],
        call=lambda f, m: f(torch.complex(m[..., ::2], m[..., 1::2])),
        exempt=NO_HALF | {"refusals": "it takes complex numbers"},
    )
    yield _lapack("linalg.solve", [_well_conditioned, (3, 1, 4)])
    yield _lapack("linalg.inv", [_well_conditioned])
    yield _lapack("linalg.cholesky", [_definite], call=lambda f, a: f(hermitian(a)))
    yield _lapack("linalg.pinv", [(2, 3, 4, 4)])
    yield _lapack("linalg.lstsq", [(4, 3, 4), (4, 1, 4)], call=lambda f, a, b: f(a, b).solution)
    yield _lapack("linalg.qr", [(4, 3, 4)])
    yield _lapack("linalg.qr wide", [(2, 3, 4)])
    yield _lapack("linalg.eigh", [(3, 3, 4)], call=_sine_of_eigenvalues)
    yield _lapack("linalg.svd", [(4, 2, 4)], call=_sine_of_singular_values)
    yield _lapack("linalg.svd wide", [(2, 3, 4)], call=_sine_of_singular_values)
    # On a GPU, its complex form is too large for torch's method for small matrices.
    yield _lapack("linalg.svd large", [_spread], call=_sine_of_singular_values, like="linalg.svd")
    yield _lapack("linalg.svdvals", [(2, 3, 4, 4)])
    yield _lapack(
        "linalg.matrix_function", [(2, 3, 3, 4)], call=lambda f, a: f(a, lambda x: (x / 4).exp())
    )
    yield _lapack("linalg.polar", [(2, 4, 2, 4)])
    yield _lapack("linalg.polar wide", [(2, 3, 4)])


def _products() -> Iterator[Case]:
    for name in ("auto", "eight", "expand_a", "expand_b"):
        yield op(f"linalg.matmul {name}", [(2, 1, 3, 4, 4), (3, 4, 1, 4)], algorithm=name)
    yield op("linalg.matmul square", [small(64, 64, 4)] * 2, takes=EIGHT, like="nn.QLinear wide")
    planes = {"matmul eight", "kernel spread", "kernel gather"}
    yield op("linalg.matmul batched", [small(2, 96, 96, 4)] * 2, takes=planes)
    expansions = {"matmul expand_out", "matmul expand_b"}
    yield op("linalg.matmul long sums", [_by_columns(3, 900), small(900, 3, 4)], takes=expansions)
    tall, few = [small(40, 19, 4), small(19, 47, 4)], [small(5, 7, 4), _by_columns(7, 6)]
    yield op("linalg.matmul tiled", tall, takes=TILED, processor="Zen 5", like="nn.QLinear tiled")
    yield op("linalg.matmul direct", few, takes=DIRECT | {"matmul direct"}, processor="Zen 5")
    # torch's sparse tensors have no forward mode, cannot be vmapped and break a compiled graph.
    yield op("linalg.sparse_mm", [(4, 2, 4), (5,), _edges], call=_by_edges)
    yield op("linalg.sparse_mm dense", [(2, 3, 4), (5, 2)], call=lambda f, q, matrix: f(matrix, q))


def _by_columns(height: int, width: int) -> Callable[[], Tensor]:
    return lambda: small(width, height, 4)().transpose(0, 1)


def _edges() -> Tensor:
    """Of a 3×4 matrix: unsorted, with one repeated, and with an empty row."""
    return torch.tensor([[2, 0, 2, 0, 2], [3, 1, 0, 2, 3]])


def _by_edges(sparse_mm: Any, q: Tensor, values: Tensor, indices: Tensor) -> Tensor:
    return sparse_mm((indices, values, (3, 4)), q)


def _well_conditioned() -> Tensor:
    return randn(2, 3, 3, 4) + 5 * linalg.eye(3)


def _definite() -> Tensor:
    a = randn(3, 3, 4)
    return linalg.matmul(a, linalg.adjoint(a)) + linalg.eye(3)


def _spread() -> Tensor:
    """Its singular values are well apart."""
    return 0.02 * randn(21, 20, 4) + torch.linspace(1, 6, 20)[:, None] * linalg.eye(21, 20)


def hermitian(a: Tensor) -> Tensor:
    return (a + linalg.adjoint(a)) / 2


# The phases of eigenvectors and singular vectors are arbitrary, and cancel in these products.
def _sine_of_eigenvalues(eigh: Any, a: Tensor) -> Tensor:
    values, vectors = eigh(hermitian(a))
    return linalg.matmul(vectors * values.sin()[..., None, :, None], linalg.adjoint(vectors))


def _sine_of_singular_values(svd: Any, a: Tensor) -> tuple[Tensor, Tensor]:
    """That matrix, and the projection on the vectors that belong to no value."""
    u, values, vh = svd(a)
    k = values.shape[-1]
    sine = linalg.matmul(u[..., :k, :] * values.sin()[..., None, :, None], vh[..., :k, :, :])
    spare = (u if u.shape[-2] > k else linalg.adjoint(vh))[..., k:, :]
    return sine, linalg.matmul(spare, linalg.adjoint(spare))
