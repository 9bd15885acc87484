"""The search for a learning rate, which every contender gets alike."""

from collections.abc import Callable


def best_rate(loss: Callable[[float], float], rate: float) -> float:
    """Double or halve ``rate`` until it beats both neighbours. ``loss`` should keep its results."""
    for factor in (2, 0.5):
        while loss(factor * rate) < loss(rate):
            rate *= factor
    return rate
