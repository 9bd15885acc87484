"""The band around a forecast: the size that most of its latest errors stayed within."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from qtorch.forecast._methods import by_gaps

#: The share of errors that the band should hold, and how many of the latest errors set it.
LEVEL, MEMORY = 0.9, 500
# With fewer errors, even the largest is exceeded too often to serve as the band.
_FEWEST = round(LEVEL / (1 - LEVEL))


def half_widths(errors: Tensor) -> Tensor:
    """The band's half widths ``(n + 1, channels)``, for errors ``(n, channels)`` in time order.

    Row t uses the m latest of the first t errors, up to ``MEMORY``, and is the ⌈0.9 (m + 1)⌉-th
    smallest of their sizes. A further error from the same distribution stays within that nine
    times in ten. A row is NaN if m is too small.
    """
    sizes = errors.abs().numpy()
    widths = np.full((len(sizes) + 1, sizes.shape[1]), np.nan)
    for count in range(_FEWEST, min(len(sizes) + 1, MEMORY)):
        widths[count] = np.sort(sizes[:count], 0)[_rank(count)]
    if len(sizes) >= MEMORY:
        rolling = pd.DataFrame(sizes).rolling(MEMORY)
        found = rolling.quantile(_rank(MEMORY) / (MEMORY - 1), interpolation="nearest")
        widths[MEMORY:] = found.to_numpy()[MEMORY - 1 :]
    return torch.from_numpy(widths)


def _rank(count: int) -> int:
    return int(np.ceil(LEVEL * (count + 1) - 1e-9)) - 1


def latest(errors: Tensor, count: int) -> Tensor:
    """Each channel's last ``count`` errors that are not NaN, below NaN if it has fewer."""
    if errors[-count:].isnan().any():
        errors = errors.gather(0, (~errors.isnan()).byte().argsort(dim=0, stable=True))
    return errors[-count:].clone()


def band(earlier: Tensor, errors: Tensor, lead: int) -> tuple[Tensor, float]:
    """The half widths after the last of ``errors``, and how often the band held over them.

    Each error is judged by the band as it stood when its forecast was made, ``lead`` samples
    before. The ``earlier`` errors help to set the band, but are not judged. NaN is no error.
    """
    earlier = latest(earlier, MEMORY + lead)
    every, last, held = torch.cat([earlier, errors]), errors.new_empty(errors.shape[1]), []
    known = (torch.arange(len(errors)) + len(earlier) - lead + 1).clamp(min=0)
    for rows, channels in by_gaps(every):
        widths = half_widths(every[slice(None) if rows is None else rows][:, channels])
        counts = known if rows is None else torch.cat([known.new_zeros(1), rows.cumsum(0)])[known]
        then, sizes = widths[counts], errors[:, channels].abs()
        held.append((sizes <= then)[then.isfinite() & ~sizes.isnan()])
        last[channels] = widths[-1]
    return last, float(torch.cat(held).double().mean())
