"""The mean and variance of rows that are spread over the ranks of a process group."""

from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist


def shared_moments(rows: Tensor, group: Any, covariance: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The mean ``(C, 4)``, the biased variance and the count of every rank's ``(n, C, 4)``.

    The variance is ``(C,)``, averaged over components, or with ``covariance`` ``(C, 4, 4)``. Ranks
    may hold any number of rows. Each centres its own first, so a large mean costs no accuracy.
    """
    size, channels, _ = rows.shape
    mean = rows.sum(0) / max(size, 1)
    spread = _sum_of_squares(rows - mean, covariance)
    own = torch.cat([rows.new_full((1,), size), mean.flatten(), spread.flatten()])
    # Gathering by a sum makes the backward pass the same collective, to any order.
    rank, ranks = dist.get_rank(group), dist.get_world_size(group)
    table = _SumOverRanks.apply(
        torch.nn.functional.pad(own[None], (0, 0, rank, ranks - 1 - rank)), group
    )
    counts = table[:, 0].detach()
    means = table[:, 1 : 1 + 4 * channels].view(ranks, channels, 4)
    within = table[:, 1 + 4 * channels :].sum(0).view_as(spread)
    count = counts.sum()
    total = count.clamp(min=1)
    shares = (counts / total)[:, None, None]
    mean = (shares * means).sum(0)
    return mean, within / total + _sum_of_squares(shares.sqrt() * (means - mean), covariance), count


def _sum_of_squares(rows: Tensor, covariance: bool) -> Tensor:
    if covariance:
        return rows.permute(1, 2, 0) @ rows.transpose(0, 1)
    return rows.square().sum(0).mean(-1)


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, group: Any) -> Tensor:
        ctx.group, total = group, values.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total.clone()  # or torch 2.11's compiler drops its gradient

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        return _SumOverRanks.apply(g, ctx.group), None
