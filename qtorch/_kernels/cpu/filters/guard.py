"""The guard against bursts, which :mod:`qtorch.filters._guard` explains."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from qtorch._kernels.cpu.filters.regressors import energy_of
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.quaternions import add, scale, square, tanh
from qtorch._kernels.filter_rules import HEADROOM, PRESET_CEILING, TANH_CEILING


@inlined
def fold(y, ceiling):
    """The factor that folds y back under its bound."""
    bound, size = HEADROOM * ceiling, square(y)
    return bound / size if size > bound > 0 else 1.0


@inlined
def raised_ceiling(ceiling, target, w, line, at):
    if ceiling == 0:
        ceiling = PRESET_CEILING * energy_of(w, 0, w.shape[1]) * energy_of(line, at, w.shape[1])
    return max(ceiling, square(target))


@inlined
def shrink(w, y, target, ceiling, squashed):
    """Fold the weights that gave y, and return what they now give."""
    if squashed:
        ceiling = TANH_CEILING if square(add(target, scale(-1.0, tanh(y)))) > 1 else 0.0
    share = fold(y, ceiling)
    if share < 1:
        _scale_all(w, share)
    return scale(share, y)


@helper
def _scale_all(w, share):
    for n in range(w.size):
        w.flat[n] *= share
