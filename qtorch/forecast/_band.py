"""The band around a forecast: the size that most of its latest errors stayed within."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

LEVEL = 0.9
MEMORY = 500
# Of fewer errors, none can be a bound that holds at that level.
_FEWEST = round(LEVEL / (1 - LEVEL))


def half_widths(errors: Tensor) -> Tensor:
    """For errors ``(n, channels)`` in time's order, ``(n + 1, channels)``: row t knows t of them.

    Of m errors it takes the ⌈0.9 (m + 1)⌉-th smallest, which a next one like them stays within
    nine times in ten. It is NaN until there are enough.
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


def band(earlier: Tensor, errors: Tensor, lead: int) -> tuple[Tensor, float]:
    """The half widths after the last of ``errors``, and how often the band held over them.

    Each is judged by the band as it stood when its forecast was made, ``lead`` samples before.
    """
    earlier = earlier[-(MEMORY + lead) :]
    widths = half_widths(torch.cat([earlier, errors]))
    known = (torch.arange(len(errors)) + len(earlier) - lead + 1).clamp(min=0)
    then = widths[known]
    held = (errors.abs() <= then)[then.isfinite()]
    return widths[-1], float(held.double().mean())
