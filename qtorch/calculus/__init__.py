"""GHR calculus for any function written in torch, as transforms in the manner of ``torch.func``.

Results are the paper's unscaled quantities: ``grad(f)(q)`` is a quarter of autograd's gradient.
N counts the quaternions of an argument, in row-major order.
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
