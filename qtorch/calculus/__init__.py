"""Derivatives with respect to quaternions, for any function written in torch.

These are the gradients, Jacobians and Hessians of the generalized Hamilton-real (GHR) calculus of
Xu and Mandic (2014), mostly as transforms that take a function and return one, like ``torch.func``.
They are scaled as in that paper, so ``grad(f)(q)`` is a quarter of autograd's gradient. Throughout,
q* is the conjugate, q^μ = μ q μ⁻¹, and N counts an argument's quaternions, in row-major order.
"""

from qtorch.calculus._augmented import augment, augmentation_matrix, deaugment
from qtorch.calculus._first_order import grad, jacobian
from qtorch.calculus._newton import approximation_bound, newton_step
from qtorch.calculus._second_order import augmented_hessian, hessian, hvp, taylor

__all__ = [
    "approximation_bound",
    "augment",
    "augmentation_matrix",
    "augmented_hessian",
    "deaugment",
    "grad",
    "hessian",
    "hvp",
    "jacobian",
    "newton_step",
    "taylor",
]
