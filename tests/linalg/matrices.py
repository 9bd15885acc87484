"""Matrices with chosen values, and derivatives along a line through them."""

import torch

from tests import oracles as ref
from tests.oracles import randn


def unitary(n):
    skew = randn(n, n, 4)
    return ref.from_real_form(torch.linalg.matrix_exp(ref.real_form(skew - ref.adjoint(skew))))


def diagonal(values, m=None, n=None):
    values = torch.as_tensor(values, dtype=torch.float64)
    *batch, k = values.shape
    matrix = torch.zeros(*batch, m or k, n or k, dtype=torch.float64)
    matrix.diagonal(dim1=-2, dim2=-1).copy_(values)
    return ref.scalar(matrix)


def turned(values, m=None, n=None):
    """In a random basis, where ties hold only to rounding. Without a shape, it is Hermitian."""
    left = unitary(m or len(values))
    return ref.matmul(left, diagonal(values, m, n), ref.adjoint(unitary(n) if n else left))


def hermitian(a):
    return (a + ref.adjoint(a)) / 2


def by_real_form(function):
    return lambda a: ref.from_real_form(function(ref.real_form(a)))


def derivatives(function, a, weights, direction):
    """The gradient of a weighted sum, and its Hessian times a direction, in reverse mode."""
    a = a.detach().requires_grad_()
    (first,) = torch.autograd.grad(function(a), a, weights.to(a))
    (recorded,) = torch.autograd.grad(function(a), a, weights.to(a), create_graph=True)
    return first, *torch.autograd.grad(recorded, a, direction.to(a))


def along(function, a, direction, mode):
    """A derivative along a line. From the innermost, R is reverse mode and F is forward."""

    def line(t):
        return function(a + t * direction.to(a))

    for letter in mode:
        line = (torch.func.grad if letter == "R" else torch.func.jacfwd)(line)
    return line(a.new_zeros(()))
