"""Muon in quaternion arithmetic."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core.checks import check_range
from qtorch.optim._kronecker.batch import Batch, Form, Shapes
from qtorch.optim._kronecker.optimizer import KroneckerOptimizer
from qtorch.optim._kronecker.polar import polar_factors

# The root mean square of a step's components, over lr. Adam's is alike, so its rates carry over.
_STEP_SIZE = 0.2


class QuaternionMuon(KroneckerOptimizer):
    """Muon in quaternion arithmetic: it steps each weight matrix along its orthogonalised momentum.

    Let M = U Σ Vᴴ be the singular value decomposition of a weight's averaged gradient, where ᴴ is
    the conjugate transpose. A weight W of m × n quaternions moves by::

        ΔW = −0.2 · lr · √(4 max(m, n)) · U Vᴴ        U Vᴴ = (M Mᴴ)^(−¼) M (Mᴴ M)^(−¼)

    The factor in front gives the step about the size of Adam's. Five Newton–Schulz iterations
    approximate U Vᴴ. This is an approximate Newton step in Kronecker form: one matrix
    preconditions the rows, and another the columns. For unitary quaternion matrices P and Q,
    gradients P G Q in place of G give the step P ΔW Q. The real method is from Jordan et al.
    (2024).

    One instance serves a whole model. Real matrices take the real Muon. Vectors, and groups with
    ``matrix=False``, take :class:`QuaternionAdam`'s step. Embeddings and the last layer usually
    should too, which :func:`param_groups` arranges with ``roles=True``.

    A weight with more dimensions is either a convolution's, out × (in · kernel), or a stack
    ``(*, m, n)``, whose matrices are stepped one by one. A group's key ``stacked`` says which, and
    :func:`param_groups` sets it. Without it, a real ``nn.Parameter`` of three dimensions takes
    Adam's step, a ``QWidelyLinear`` has a stack, and any other weight is a convolution's.

    Args:
        params: quaternion or real parameters, or groups of them. A group may also set ``matrix``,
            ``stacked`` and ``quaternion`` (see :func:`param_groups`), and ``unit`` (see
            :class:`QuaternionAdam`).
        lr: the learning rate. Start from one that suits AdamW.
        betas: the weights of the past in Adam's two moments, for parameters that take Adam's step.
        eps: keeps Adam's divisor above zero, for the same parameters.
        weight_decay: each step multiplies the parameters by 1 − ``lr`` · ``weight_decay``, as in
            AdamW.
        momentum: the weight of the past in a matrix's averaged gradient.
        nesterov: use Nesterov's momentum for matrices, which looks one step ahead.
        maximize: raise the objective instead of lowering it.

    Example:
        The gradient's singular values differ tenfold, but the step's are nearly equal:

        >>> weight = torch.zeros(2, 2, 4, requires_grad=True)
        >>> optimizer = qtorch.optim.QuaternionMuon([weight])
        >>> weight.grad = torch.zeros(2, 2, 4)
        >>> weight.grad[0, 0, 1], weight.grad[1, 1, 2] = 10, 1  # diag(10i, j)
        >>> optimizer.step()
        >>> sizes = weight.detach().norm(dim=-1).diagonal()
        >>> bool(sizes.max() < 2 * sizes.min())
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

    def _step_matrices(self, gradients: Mapping[Batch, Tensor], group: dict[str, Any]) -> None:
        alike: dict[Any, dict[Batch, Tensor]] = defaultdict(dict)
        for batch, gradient in gradients.items():
            mean = batch.state["momentum_buffer"].lerp_(gradient, 1 - group["momentum"])
            ahead = gradient.lerp_(mean, group["momentum"]) if group["nesterov"] else mean
            alike[gradient.dtype, batch.form.components][batch] = ahead
        for momenta in alike.values():
            for batch, factor in zip(momenta, polar_factors(list(momenta.values())), strict=True):
                inverse_size = math.sqrt(batch.form.components * max(batch.form.sides))
                batch.move(factor, -float(group["lr"]) * _STEP_SIZE * inverse_size)
