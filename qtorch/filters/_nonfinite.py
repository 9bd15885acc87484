"""Finding NaN and infinite samples, and skipping them."""

import torch
from torch import Tensor


def finite_samples(signal: Tensor) -> Tensor:
    return signal.isfinite().flatten(-2).all(-1)


def without_gaps(
    x: Tensor, d: Tensor | None, paused: Tensor, taps: int
) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
    """The signals with zeros for gaps, the samples to adapt on, and the pause left over."""
    gaps = ~finite_samples(x)
    times = torch.arange(x.shape[-3], device=x.device, dtype=torch.float64)
    ends = torch.cat([paused.unsqueeze(-1), torch.where(gaps, times + taps, 0)], -1)
    resume = ends.cummax(-1).values
    paired = times >= resume[..., 1:]
    if d is not None:
        paired &= finite_samples(d)
        d = torch.where(paired[..., None, None], d, 0)
    paused = (resume[..., -1] - len(times)).clamp(min=0)
    return torch.where(gaps[..., None, None], 0, x), d, paired, paused
