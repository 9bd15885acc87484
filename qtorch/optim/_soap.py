"""SOAP in quaternion arithmetic."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core import compat
from qtorch._core.checks import check_count, check_range
from qtorch.optim._kronecker.batch import Batch, Form, Shapes
from qtorch.optim._kronecker.eigenbasis import eigenvectors, refined
from qtorch.optim._kronecker.optimizer import KroneckerOptimizer, adam_step
from qtorch.optim._kronecker.products import gram, multiply

_GRAMS, _BASES = ("left_gram", "right_gram"), ("left_basis", "right_basis")
# The least root mean square of an entry's gradients, as a share of the largest.
_FLOOR = 1e-4
# An average of t gradients has up to t times the rank of one. Until it can be full, a new gradient
# lies outside the old eigenvectors, and they are found afresh: for at most this many steps.
_MOST_EXACT_STEPS = 4


class QuaternionSOAP(KroneckerOptimizer):
    """SOAP in quaternion arithmetic: it runs Adam on each weight matrix in a rotated basis.

    Let G be a weight's gradient, and ᴴ the conjugate transpose. The columns of U and V are the
    eigenvectors of running averages of G Gᴴ and Gᴴ G. The weight moves by::

        ΔW = U · adam(Uᴴ G V) · Vᴴ

    Here ``adam`` is the step of :class:`QuaternionAdam`, with one second moment for each
    quaternion, because an eigenvector is fixed only up to a unit quaternion. This is an
    approximate Newton step in Kronecker form: the rows and the columns are preconditioned
    separately. The real method is from Vyas et al. (2024).

    One instance serves a whole model. It picks its matrices as :class:`QuaternionMuon` does, and
    gives the other parameters Adam's step.

    Args:
        params: quaternion or real parameters, or groups of them. A group may also set ``matrix``,
            ``stacked`` and ``quaternion`` (see :func:`param_groups`), and ``unit`` (see
            :class:`QuaternionAdam`).
        lr: the learning rate. Start from one that suits AdamW.
        betas: the weights of the past in Adam's two moments.
        eps: keeps Adam's divisor above zero. It has the units of the gradient.
        weight_decay: each step multiplies the parameters by 1 − ``lr`` · ``weight_decay``, as in
            AdamW.
        nesterov: look one step ahead along a matrix's averaged gradient, as NAdam does.
        shampoo_beta: the weight of the past in the averages of G Gᴴ and Gᴴ G.
        precondition_frequency: the most steps between updates of U and V. Early in training they
            are updated more often.
        max_precondition_dim: the longest side of a matrix that is rotated, in real numbers, four
            to a quaternion. For a longer side, U or V is the identity. A side costs time in
            proportion to the cube of its length, and memory in proportion to the square.
        maximize: raise the objective instead of lowering it.

    Example:
        Multiplying the gradient by a unitary matrix does the same to the step, unlike in Adam:

        >>> from qtorch.linalg import matmul, qr
        >>> def first_step(gradient):
        ...     weight = torch.zeros_like(gradient, requires_grad=True)
        ...     weight.grad = gradient
        ...     qtorch.optim.QuaternionSOAP([weight], lr=1.0).step()
        ...     return weight.detach()
        >>> g = torch.randn(3, 3, 4, dtype=torch.float64)
        >>> p, _ = qr(torch.randn_like(g))
        >>> torch.allclose(first_step(matmul(p, g)), matmul(p, first_step(g)), atol=1e-6)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        nesterov: bool = True,
        shampoo_beta: float = 0.95,
        precondition_frequency: int = 40,
        max_precondition_dim: int = 2048,
        maximize: bool = False,
    ) -> None:
        rates = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        bases = {
            "shampoo_beta": shampoo_beta,
            "precondition_frequency": precondition_frequency,
            "max_precondition_dim": max_precondition_dim,
        }
        flags = {"nesterov": nesterov, "maximize": maximize, "matrix": True, "unit": False}
        super().__init__(params, rates | bases | flags)

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        super()._check_groups(groups)
        for group in groups:
            check_range("shampoo_beta", group["shampoo_beta"], 0, 1)
            check_count("precondition_frequency", group["precondition_frequency"], 1)
            check_count("max_precondition_dim", group["max_precondition_dim"])

    def _matrix_shapes(self, form: Form, group: Mapping[str, Any]) -> Shapes:
        shapes = {"exp_avg": (*form.sides, form.components), "exp_avg_sq": (*form.sides, 1)}
        for side, size in enumerate(form.sides):
            if size * form.components <= group["max_precondition_dim"]:
                shapes[_GRAMS[side]] = shapes[_BASES[side]] = (size, size, form.components)
        return shapes

    def _step_matrices(self, gradients: Mapping[Batch, Tensor], group: dict[str, Any]) -> None:
        for batch, gradient in gradients.items():
            state = batch.state
            sides = [side for side in (0, 1) if _BASES[side] in state]
            for side in sides:
                state[_GRAMS[side]].lerp_(gram(gradient, side), 1 - group["shampoo_beta"])
            if _update_bases(batch, sides, group["precondition_frequency"]):
                _raise_to_floor(state["exp_avg_sq"], gradient, group["betas"][1])
            for side in sides:
                gradient = _into(state[_BASES[side]], side, gradient)
            change = adam_step(batch, gradient, group, group["nesterov"])
            for side in sides:
                change = _out_of(state[_BASES[side]], side, change)
            batch.move(change)


def _update_bases(batch: Batch, sides: list[int], longest_interval: int) -> bool:
    """Update the eigenvectors that are due. Returns whether there were any."""
    state, step, changed = batch.state, batch.step, False
    for side in sides:
        size, rank = batch.form.sides[side], (step - 1) * batch.form.sides[1 - side]
        if rank < size and step <= _MOST_EXACT_STEPS:
            basis = eigenvectors(state[_GRAMS[side]])
        elif _is_due(step, longest_interval):
            basis = refined(state[_BASES[side]], state[_GRAMS[side]])
        else:
            continue
        _change_basis(state, side, basis)
        changed = True
    return changed


def _raise_to_floor(squares: Tensor, gradient: Tensor, beta2: float) -> None:
    """In its eigenbases, a gradient of low rank is mostly rounding error, which Adam magnifies."""
    newest = (1 - beta2) * gradient.square().sum((1, 2, 3), keepdim=True)
    squares.clamp_(min=_FLOOR**2 * torch.maximum(newest, squares.amax((1, 2), keepdim=True)))


def _is_due(step: int, longest_interval: int) -> bool:
    """Early averages change quickly, so the interval is at most a quarter of the steps so far."""
    return step % min(1 << max(step.bit_length() - 3, 0), longest_interval) == 0


def _into(basis: Tensor, side: int, x: Tensor) -> Tensor:
    return multiply(x, basis) if side else multiply(basis, x, adjoint_a=True)


def _out_of(basis: Tensor, side: int, x: Tensor) -> Tensor:
    return multiply(x, basis, adjoint_b=True) if side else multiply(basis, x)


def _change_basis(state: dict[str, Tensor], side: int, basis: Tensor) -> None:
    """Carry Adam's moments over. The second are variances, of entries taken to be uncorrelated."""
    turn = multiply(state[_BASES[side]], basis, adjoint_a=True)
    shares = torch.square(turn).sum(-1, keepdim=True)
    mean, squares = state["exp_avg"], state["exp_avg_sq"]
    turned = [_into(turn, side, mean), _into(shares, side, squares), basis]
    compat.foreach_copy_([mean, squares, state[_BASES[side]]], turned)  # Ctrl-C cannot part them
