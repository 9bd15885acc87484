"""Muon in quaternion arithmetic."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core.checks import check_range
from qtorch.optim._kronecker.batch import Batch, Form, Shapes, form_of
from qtorch.optim._kronecker.optimizer import KroneckerOptimizer
from qtorch.optim._kronecker.polar import polar_factors

# The root mean square of a step's components, over lr. Adam's is alike, so its rates carry over.
_STEP_SIZE = 0.2


class QuaternionMuon(KroneckerOptimizer):
    """Steps each weight matrix along U Vᴴ, where U Σ Vᴴ is the momentum of its gradient.

    That is an approximate Newton step in Kronecker form, (M Mᴴ)^(−¼) M (Mᴴ M)^(−¼), in quaternion
    arithmetic. For unitary P and Q, gradients P G Q give the step P ΔW Q. The real method is from
    Jordan et al. (2024), *Muon: an optimizer for hidden layers in neural networks*.

    It is one optimizer for a whole model. A weight's first dimension is its rows and the others are
    its columns, so a convolution is out × (in · kernel). Real matrices take the real Muon. Vectors,
    and groups with ``matrix=False``, take :class:`QuaternionAdam`'s step. Embeddings and the last
    layer usually should too, which :func:`param_groups` arranges with ``roles=True``.

    Args:
        params: quaternion or real parameters, or groups of them. A group may also set ``matrix``,
            ``quaternion`` and ``unit``.
        lr: the rate. Steps are scaled to the size of Adam's, so start from AdamW's rate.
        betas: Adam's, for what is not a matrix.
        eps: Adam's, for what is not a matrix.
        weight_decay: decoupled, as in AdamW: each step multiplies by 1 − ``lr`` ``weight_decay``.
        momentum: the weight of the past in a matrix's averaged gradient.
        nesterov: look one step ahead along that average.
        maximize: go uphill.

    >>> model = qtorch.models.QMLP(3, 2)
    >>> optimizer = qtorch.optim.QuaternionMuon(model.parameters(), lr=3e-3)
    >>> model(torch.randn(8, 3, 4)).square().mean().backward()
    >>> optimizer.step()
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        momentum: float = 0.95,
        nesterov: bool = True,
        maximize: bool = False,
    ) -> None:
        rates = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        flags = {"nesterov": nesterov, "maximize": maximize, "matrix": True, "unit": False}
        super().__init__(params, rates | flags | {"momentum": momentum})

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        super()._check_groups(groups)
        for group in groups:
            check_range("momentum", group["momentum"], 0, 1)

    def _matrix_shapes(self, form: Form, group: Mapping[str, Any]) -> Shapes:
        return {"momentum_buffer": (*form.sides, form.components)}

    def _uses_eps(self, p: Tensor, group: Mapping[str, Any]) -> bool:
        return form_of(p, group).kind != "matrix"

    def _step_matrices(self, gradients: Mapping[Batch, Tensor], group: dict[str, Any]) -> None:
        alike: dict[Any, dict[Batch, Tensor]] = defaultdict(dict)
        for batch, gradient in gradients.items():
            batch.count_step()
            mean = batch.state["momentum_buffer"].lerp_(gradient, 1 - group["momentum"])
            ahead = gradient.lerp_(mean, group["momentum"]) if group["nesterov"] else mean
            alike[gradient.dtype, batch.form.components][batch] = ahead
        for momenta in alike.values():
            for batch, factor in zip(momenta, polar_factors(list(momenta.values())), strict=True):
                inverse_size = math.sqrt(batch.form.components * max(batch.form.sides))
                batch.move(factor, -float(group["lr"]) * _STEP_SIZE * inverse_size)
