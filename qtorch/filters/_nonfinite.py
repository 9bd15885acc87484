"""Finding NaN and infinite samples, and skipping them."""

import torch
from torch import Tensor


def finite_samples(signal: Tensor) -> Tensor:
    return signal.isfinite().flatten(-2).all(-1)


def without_gaps(
    x: Tensor, d: Tensor | None, paused: Tensor, taps: int
) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
    """Prepare signals for ``nonfinite="skip"``.

    ``paused`` is how many more samples an earlier call's gap stays in the taps. Returns x and d
    with zeros in their gaps, the mask of samples to adapt on, and the next call's ``paused``.
    """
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


def nonfinite_error(x: Tensor, d: Tensor | None) -> ValueError | None:
    """The error that names the first NaN or infinite sample, if there is one."""
    for name, signal in (("x", x), ("d", d)):
        if signal is not None and len(gaps := (~finite_samples(signal)).nonzero()):
            *stream, sample = gaps[0].tolist()
            where = f"sample {sample}" + (f" of stream {stream[0]}" if stream else "")
            return ValueError(
                f"{name} is NaN or infinite at {where}. Repair the signal, or build the filter "
                "with nonfinite='skip'"
            )
    return None
