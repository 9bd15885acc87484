"""The four least-squares costs, with gradients, exact blocks and minimisers in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from tests.oracles import adjoint, conj, from_real_form, matmul, mul, randn, real_form


class Cost(NamedTuple):
    loss: Callable
    gradient: Callable
    block: str
    hessian: torch.Tensor
    minimiser: torch.Tensor


def inverse(matrix):
    return from_real_form(real_form(matrix).inverse())


def system():
    f, b = randn(7, 3, 4), randn(7, 1, 4)
    gram = matmul(adjoint(f), f)
    return Cost(
        lambda q: (b - matmul(f, q)).square().sum(),
        lambda q: -matmul(adjoint(f), b - matmul(f, q)) / 2,
        "qq*",
        gram / 2,
        matmul(inverse(gram), adjoint(f), b),
    )


def layer(outputs=2):
    x, y = randn(3, 9, 4), randn(outputs, 9, 4)
    gram = matmul(x, adjoint(x))
    per_row = torch.stack([torch.block_diag(*[part] * outputs) for part in gram.unbind(-1)], -1)
    return Cost(
        lambda w: (y - matmul(w, x)).square().sum(),
        lambda w: -matmul(y - matmul(w, x), adjoint(x)) / 2,
        "q*q",
        per_row / 2,
        matmul(y, adjoint(x), inverse(gram)),
    )


def filtering(hermitian):
    x, d = randn(9, 3, 4), randn(9, 1, 4)
    r = mul(x[:, :, None], conj(x)[:, None]).mean(0)

    def error(w):
        return d - mul(conj(w) if hermitian else w, x).sum(1, keepdim=True)

    def gradient(w):
        return -(mul(x, conj(error(w))) if hermitian else mul(error(w), conj(x))).mean(0) / 2

    best = matmul(mul(d, conj(x)).mean(0)[None], inverse(r))[0]
    block = "qq*" if hermitian else "q*q"
    return Cost(
        lambda w: error(w).square().sum(-1).mean(),
        gradient,
        block,
        r / 2,
        conj(best) if hermitian else best,
    )


COSTS = {
    "system": system,
    "hermitian filter": lambda: filtering(True),
    "transposed filter": lambda: filtering(False),
    "layer": layer,
}
