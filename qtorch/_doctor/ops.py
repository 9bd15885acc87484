"""Checks of the algebra, the linear algebra and the calculus."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

import qtorch
from qtorch import linalg
from qtorch._doctor.check import Check, Input, of_function

_QUATERNIONS, _VECTORS, _MATRICES = (37, 19, 4), (37, 19, 3), (2, 7, 5, 4)


def op(name: str, *inputs: Input, call: Callable[..., Any] | None = None, **options: Any) -> Check:
    """Check the public function ``name``, as ``call(function, *inputs)`` if that is given."""
    function = attrgetter(name.split()[0])(qtorch)
    return of_function(name, partial(call, function) if call else function, *inputs, **options)


def then(*arguments: Any, **options: Any) -> Callable[..., Any]:
    """A ``call`` for :func:`op` that passes these arguments after the inputs."""
    return lambda function, *inputs: function(*inputs, *arguments, **options)


def _regular() -> Tensor:
    """Quaternions well away from zero, the real axis, half turns and gimbal lock."""
    return torch.tensor([1.0, 0.5, -0.25, 0.5]) + 0.4 * (torch.rand(_QUATERNIONS) - 0.5)


def _device_and_dtype(like: Tensor) -> dict[str, Any]:
    return {"device": like.device, "dtype": like.dtype}


def algebra() -> Iterator[Check]:
    yield op("mul", _QUATERNIONS, (19, 4))
    yield op("mul large", (2**18, 4), (2**18, 4))
    for name in (
        *("conj", "abs", "inv", "normalize", "exp", "log", "sqrt", "real", "imag", "to_polar"),
        *("to_rotation_matrix", "to_rotvec", "from_xyzw", "to_xyzw"),
    ):
        yield op(name, _regular)
    yield op("pow", _regular, call=then(1.5))
    yield op("involution", _QUATERNIONS, _regular)
    yield op("pure", _VECTORS)
    yield op("polar", (19,), (19, 3), (19,))
    yield op("rotate", _regular, _VECTORS)
    yield op("slerp", _regular, lambda: _regular().abs(), call=then(0.25))
    yield op("from_rotation_matrix", lambda: qtorch.to_rotation_matrix(_regular()))
    yield op("from_rotvec", _VECTORS)
    yield op("from_euler", _VECTORS, call=then("xyz"))
    yield op("to_euler", _regular, call=then("ZXZ"))
    yield op("cumprod", lambda: qtorch.random_rotation(5, 9), call=then(1))
    yield op("mean_rotation", _regular, call=then(0))
    yield op("from_blocks", (5, 12), call=then(1))
    yield op("to_blocks", _QUATERNIONS, call=then(1))
    yield op("from_rgb", (2, 3, 5, 6))
    yield op("to_rgb", (2, 1, 5, 6, 4))
    yield op(
        "random_rotation",
        (1,),
        call=lambda f, x: qtorch.abs(f(9, **_device_and_dtype(x))),
        derivatives=False,
    )


def _dominant(rows: int = 5, columns: int = 5) -> Tensor:
    """Its singular values are well apart, and so are its Hermitian part's positive eigenvalues."""
    diagonal = 2 + torch.arange(columns).unsqueeze(-1)
    return 0.1 * torch.randn(2, rows, columns, 4) + diagonal * linalg.eye(rows, columns)


def _hermitian(a: Tensor) -> Tensor:
    return (a + linalg.adjoint(a)) / 2


# The phases of eigenvectors and singular vectors are arbitrary, and cancel in these products.
def _by_eigenvectors(eigh: Callable[..., Any], a: Tensor) -> Tensor:
    values, vectors = eigh(_hermitian(a))
    return linalg.matmul(vectors * values.sqrt()[:, None, :, None], linalg.adjoint(vectors))


def _by_singular_vectors(svd: Callable[..., Any], a: Tensor) -> Tensor:
    u, values, vh = svd(a, full_matrices=False)
    return linalg.matmul(u * values.sqrt()[:, None, :, None], vh)


def linear_algebra() -> Iterator[Check]:
    for algorithm in ("auto", "eight", "expand_a", "expand_b"):
        name = f"linalg.matmul {algorithm}"
        yield op(name, (40, 19, 4), (19, 47, 4), call=then(algorithm=algorithm))
    yield op(
        "linalg.sparse_mm",
        lambda: torch.randint(37, (2, 90)),
        (90,),
        _QUATERNIONS,
        call=lambda f, indices, values, q: f((indices, values, (37, 37)), q),
    )
    for name in ("adjoint", "to_real", "vector_norm", "matrix_norm"):
        yield op(f"linalg.{name}", _MATRICES)
    yield op("linalg.from_real", lambda: linalg.to_real(torch.randn(_MATRICES)))
    yield op("linalg.eye", (1,), call=lambda f, x: f(3, **_device_and_dtype(x)), derivatives=False)
    no_halves, tall = partial(op, halves=False), partial(_dominant, 7)
    yield no_halves("linalg.to_complex", _MATRICES, call=lambda f, a: torch.view_as_real(f(a)))
    yield no_halves("linalg.from_complex", _MATRICES, call=lambda f, a: f(linalg.to_complex(a)))
    yield no_halves("linalg.solve", _dominant, (5, 3, 4))
    yield no_halves("linalg.inv", _dominant)
    yield no_halves("linalg.cholesky", _dominant, call=lambda f, a: f(_hermitian(a)))
    yield no_halves("linalg.lstsq", tall, _MATRICES, call=lambda f, a, b: f(a, b).solution)
    for name in ("pinv", "qr", "svdvals"):
        yield no_halves(f"linalg.{name}", tall)
    yield no_halves("linalg.eigh", _dominant, call=_by_eigenvectors)
    yield no_halves("linalg.svd", tall, call=_by_singular_vectors)
    yield no_halves("linalg.svd large", partial(_dominant, 24, 20), call=_by_singular_vectors)


def _bowl(q: Tensor) -> Tensor:
    return q.square().sum() + (qtorch.mul(q, q.flip(0)) / 8).exp().sum()


class _Doubled(qtorch.autograd.GHRFunction):
    @staticmethod
    def value(*qs: Tensor) -> Tensor:
        return 2 * qs[0]

    @staticmethod
    def derivatives(*qs: Tensor) -> list[Tensor]:
        zero = torch.zeros_like(qs[0])
        return [zero + 2 * linalg.eye(1, **_device_and_dtype(zero))[0, 0], zero, zero, zero]


def calculus() -> Iterator[Check]:
    point = (3, 4)
    yield op("calculus.augment", point)
    yield op("calculus.deaugment", (12, 4))
    yield op(
        "calculus.augmentation_matrix",
        (1,),
        call=lambda f, x: f(2, **_device_and_dtype(x)),
        derivatives=False,
    )
    yield op("calculus.jacobian", point, call=lambda f, q: f(qtorch.exp)(q))
    for name in ("grad", "hessian", "augmented_hessian"):
        yield op(f"calculus.{name}", point, call=lambda f, q: f(_bowl)(q))
    yield op("calculus.hvp", point, point, call=lambda f, q, v: f(_bowl)(q, v))
    yield op("calculus.taylor", point, point, call=lambda f, q, step: f(_bowl, q)(step))
    for name in ("newton_step", "approximation_bound"):
        yield op(f"calculus.{name}", point, call=lambda f, q: f(_bowl, q), halves=False)
    yield of_function("autograd.GHRFunction", _Doubled.apply, point)
