"""Metrics of where the true answer ranks among scored candidates."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_below, check_count, check_indices, check_real
from qtorch._core.devices import as_float64
from qtorch.metrics._sums import RatioOfSums


class _Ranking(RatioOfSums):
    is_differentiable = False

    def update(self, preds: Tensor, target: Tensor, known: Tensor | None = None) -> None:
        self._check(preds, target, known)
        scores, place = preds.detach(), target.long().unsqueeze(-1)
        true = scores.gather(-1, place)
        rivals = torch.ones_like(scores, dtype=torch.bool) if known is None else ~known
        rivals.scatter_(-1, place, False)
        # Not scores > true, so that a NaN on either side counts against the true answer.
        ahead = _count((scores <= true).logical_not_().logical_and_(rivals))
        tied = _count((scores == true).logical_and_(rivals))
        self._add(self._mean_over(ahead + 1, ahead + 1 + tied).sum(), target.numel(), preds.dtype)

    def _check(self, preds: Tensor, target: Tensor, known: Tensor | None = None) -> None:
        check_real("preds", preds)
        check_indices("target", target)
        if preds.ndim == 0 or preds.shape[:-1] != target.shape:
            raise ValueError(
                f"preds must have the shape of target, {tuple(target.shape)}, and then the "
                f"candidates, got {tuple(preds.shape)}"
            )
        if target.is_cpu:  # elsewhere reading would wait for the device, whose gather checks too
            check_below("target", target, preds.shape[-1])
        if known is None:
            return
        if not isinstance(known, Tensor) or known.dtype != torch.bool:
            raise TypeError(
                f"known must be a bool mask, got {getattr(known, 'dtype', type(known))}"
            )
        if known.shape != preds.shape or known.device != preds.device:
            raise ValueError(
                f"known must have the shape and device of preds, {tuple(preds.shape)} on "
                f"{preds.device}, got {tuple(known.shape)} on {known.device}"
            )

    def _mean_over(self, best: Tensor, worst: Tensor) -> Tensor:
        """The metric's mean over the ranks from ``best`` to ``worst``, both included."""
        raise NotImplementedError


def _count(mask: Tensor) -> Tensor:
    # torch copies the mask into the type of the sum, and int32 halves that copy.
    return as_float64(mask.sum(-1, dtype=torch.int32))


class MeanReciprocalRank(_Ranking):
    """The mean of 1 / rank of the true answers, where the highest score has rank 1.

    Call it as ``metric(preds, target, known=None)``. ``preds`` scores every candidate answer of
    each query, and ``target`` is the index of the true one. ``known`` is True at other right
    answers, which are then left out of the ranking: this is the "filtered" setting. Its value at
    the target is ignored, and :class:`KnownTriples` makes it for a knowledge graph.

    Ties count as the mean over all their orders, so equal scores get exactly what guessing would.
    A NaN never helps: a true answer that scores NaN ranks last, and any other candidate that does
    ranks ahead of it.

    Args:
        kwargs: options of :class:`torchmetrics.Metric`.

    Shape:
        - preds: ``(*, candidates)``
        - target: integers, ``(*)``
        - known: bool, ``(*, candidates)``
        - output: a scalar

    Example:
        >>> scores, target = torch.tensor([[0.9, 0.7, 0.8, 0.1]]), torch.tensor([1])
        >>> metric = qtorch.metrics.MeanReciprocalRank()
        >>> metric(scores, target)  # 0.7 comes third
        tensor(0.3333)
        >>> known = torch.tensor([[True, True, False, False]])
        >>> metric(scores, target, known)  # and second once 0.9 is left out
        tensor(0.5000)
    """

    higher_is_better = True

    def _mean_over(self, best: Tensor, worst: Tensor) -> Tensor:
        # 1/a + ... + 1/b = ψ(b + 1) − ψ(a)
        mean = ((worst + 1).digamma() - best.digamma()) / (worst - best + 1)
        return torch.where(best == worst, 1 / best, mean)


class HitsAtK(_Ranking):
    """The share of true answers that rank among the ``k`` highest scores.

    Call it as ``metric(preds, target, known=None)``. :class:`MeanReciprocalRank` explains those
    arguments, and how ties and NaNs count.

    Args:
        k: the worst rank that counts as a hit.
        kwargs: options of :class:`torchmetrics.Metric`.

    Shape:
        - preds, target, known and output: as in :class:`MeanReciprocalRank`

    Example:
        >>> metric = qtorch.metrics.HitsAtK(2)
        >>> metric(torch.tensor([[0.9, 0.8, 0.1], [0.9, 0.8, 0.1]]), torch.tensor([1, 2]))
        tensor(0.5000)
        >>> metric(torch.zeros(1, 8), torch.tensor([5]))  # all tied: 2 chances in 8
        tensor(0.2500)
    """

    higher_is_better = True

    def __init__(self, k: int = 10, **kwargs: Any) -> None:
        check_count("k", k, 1)
        self.k, self._variant = k, f"_{k}"
        super().__init__(**kwargs)

    def _mean_over(self, best: Tensor, worst: Tensor) -> Tensor:
        return ((self.k - best + 1) / (worst - best + 1)).clamp(0, 1)


class MeanRank(_Ranking):
    """The mean rank of the true answers, where the highest score has rank 1.

    Call it as ``metric(preds, target, known=None)``. :class:`MeanReciprocalRank` explains those
    arguments, and how ties and NaNs count.

    Args:
        kwargs: options of :class:`torchmetrics.Metric`.

    Shape:
        - preds, target, known and output: as in :class:`MeanReciprocalRank`

    Example:
        >>> scores = torch.tensor([[0.9, 0.7, 0.7, 0.1]])
        >>> qtorch.metrics.MeanRank()(scores, torch.tensor([1]))  # tied for ranks 2 and 3
        tensor(2.5000)
    """

    higher_is_better = False

    def _mean_over(self, best: Tensor, worst: Tensor) -> Tensor:
        return (best + worst) / 2
