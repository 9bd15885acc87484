"""The search for a learning rate, which every contender gets alike."""

import math
from collections.abc import Callable

# How often a rate at which training diverges is halved before giving up.
_MOST_HALVINGS = 8


def best_rate(loss: Callable[[float], float], rate: float) -> float:
    """Double or halve ``rate`` until it beats both neighbours. ``loss`` should be cached."""
    lowest = rate / 2**_MOST_HALVINGS
    while loss(rate) == math.inf:
        if rate <= lowest:
            raise ValueError(f"training diverged at every learning rate down to {rate:g}")
        rate /= 2
    for factor in (2, 0.5):
        while loss(factor * rate) < loss(rate):
            rate *= factor
    return rate
