"""Products, solvers, decompositions and norms of quaternion matrices, after :mod:`torch.linalg`.

An m×n matrix is a tensor ``(*, m, n, 4)``, and a vector in a product or a system is a matrix with
one column. Aᴴ is the conjugate transpose; A is Hermitian if Aᴴ = A, and unitary if Aᴴ A = I.
Solvers and decompositions need float32 or float64.
"""

from qtorch.linalg._eigh import eigh
from qtorch.linalg._forms import eye, from_complex, from_real, to_complex, to_real
from qtorch.linalg._lstsq import lstsq, pinv
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._matrix_function import matrix_function
from qtorch.linalg._norms import matrix_norm, vector_norm
from qtorch.linalg._polar import polar
from qtorch.linalg._qr import qr
from qtorch.linalg._solve import cholesky, inv, solve
from qtorch.linalg._sparse import sparse_mm
from qtorch.linalg._svd import svd, svdvals

__all__ = [
    "adjoint",
    "cholesky",
    "eigh",
    "eye",
    "from_complex",
    "from_real",
    "inv",
    "lstsq",
    "matmul",
    "matrix_function",
    "matrix_norm",
    "pinv",
    "polar",
    "qr",
    "solve",
    "sparse_mm",
    "svd",
    "svdvals",
    "to_complex",
    "to_real",
    "vector_norm",
]
