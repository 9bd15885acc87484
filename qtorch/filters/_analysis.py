"""What a whole signal says about a filter: its best fixed weights, and its stable steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_count, check_option, check_quaternion
from qtorch._core.devices import as_float64
from qtorch._core.dispatch import full_precision
from qtorch.algebra._product import conj
from qtorch.filters._regressors import regressors_from_rest, unflatten_weight
from qtorch.linalg import lstsq, matmul, to_complex

_SAMPLES_AT_ONCE = 16384


class StepLimits(NamedTuple):
    """Three upper limits on the step of plain QLMS: see :func:`step_limits`."""

    #: 2 / λ_max(R), with R = E[x xᴴ]. The weights' mean converges exactly below it.
    mean: float
    #: Below it their variance converges too, if the input is stationary and Gaussian.
    mean_square: float
    #: 2 / max ‖x‖². Below it no update overshoots, anywhere in this signal.
    guaranteed: float


def wiener(
    x: Tensor, d: Tensor, taps: int = 1, *, widely_linear: bool = False, convention: str = "T"
) -> Tensor:
    """The best fixed weights of a filter for a whole signal: the Wiener solution.

    They minimise Σₜ |dₜ − yₜ|², where y is the output of an :class:`AdaptiveFilter` that does not
    adapt. If several weights do so, the result has the least norm among them, once any input
    below a millionth of the largest is scaled up to match. Samples before the first count as zero,
    as in a fresh filter. The solve is in float64.

    Args:
        x: the input. It must be finite.
        d: the targets, with the dtype and device of ``x``. They must be finite.
        taps: how many of the latest samples an output sees.
        widely_linear: whether the filter is widely linear, as in :class:`AdaptiveFilter`.
        convention: ``"T"`` for y = wᵀx, or ``"H"`` for y = wᴴx, whose weight is the conjugate.

    Returns:
        Weights in the dtype of ``x``, ready for :meth:`AdaptiveFilter.set_weight`.

    Shape:
        - x: ``(*, T, in_features, 4)``, where ``*`` is any dimension of streams
        - d: ``(*, T, out_features, 4)``
        - output: ``(*, out_features, in_features, taps, 4)``, or if widely linear
          ``(*, 4, out_features, in_features, taps, 4)``

    Example:
        The target is three times the previous sample, so only the second tap has a weight:

        >>> x = torch.randn(20, 1, 4)
        >>> d = 3 * torch.cat([torch.zeros(1, 1, 4), x[:-1]])
        >>> qtorch.filters.wiener(x, d, taps=2)[0, 0].round(decimals=3) + 0
        tensor([[0., 0., 0., 0.],
                [3., 0., 0., 0.]])
    """
    _check_signal("x", x)
    _check_signal("d", d)
    check_alike("d", d, "x", x)
    check_count("taps", taps, 1)
    check_option("convention", convention, ("T", "H"))
    if d.shape[:-2] != x.shape[:-2]:
        raise ValueError(
            f"d must have the samples of x, {tuple(x.shape[:-2])}, got {tuple(d.shape[:-2])}"
        )
    # The unknown stands on the left of x; conjugating both sides moves it to the right. In
    # float32, lstsq's tolerance for a long signal would discard real directions.
    units = _units(as_float64(x.detach()))
    inputs = conj(regressors_from_rest(as_float64(x) / units, taps, widely_linear))
    flat = conj(lstsq(inputs, conj(as_float64(d))).solution).transpose(-3, -2)
    flat = flat / units.tile(flat.shape[-2] // x.shape[-2], 1)
    weight = unflatten_weight(flat, taps, widely_linear, convention)
    return weight.to(x.dtype).contiguous().to(x.device)


def _units(x: Tensor) -> Tensor:
    """1 for each input, or its relative size if lstsq might take it for the others' rounding."""
    sizes = x.abs().amax((-3, -1), keepdim=True)
    shares = sizes / sizes.amax(-2, keepdim=True)
    return torch.where((shares > 0) & (shares < 1e-6), shares.log2().round().exp2(), 1)


def step_limits(x: Tensor, taps: int = 1, *, widely_linear: bool = False) -> StepLimits:
    """How large the step of a quaternion least mean squares (QLMS) filter may be on a signal.

    The limits are for :class:`QLMS` without ``normalized``. Let u be the regressor (the latest
    ``taps`` samples of every input), R the mean of u uᴴ over the signal, and λ the largest
    eigenvalue of R. Then::

        mean        = 2 / λ
        mean_square = 2 / (trace R + λ/2)        with 2λ for λ/2 if widely linear
        guaranteed  = 2 / max ‖u‖²

    Args:
        x: the input. It must be finite. With several streams, each limit is the least of theirs.
        taps: how many of the latest samples an output sees.
        widely_linear: whether the filter is widely linear, as in :class:`AdaptiveFilter`.

    Returns:
        A named tuple of three floats. The expected weights converge for steps below ``mean``, and
        for no others. Below ``mean_square`` their variance converges too, if the input is
        stationary and Gaussian. Below ``guaranteed``, no update anywhere in this signal leaves a
        larger error than it found.

    Shape:
        - x: ``(*, T, in_features, 4)``, where ``*`` is any dimension of streams

    Example:
        One sample in four has |x|² = 4, so R = λ = 1:

        >>> x = torch.zeros(4, 1, 4)
        >>> x[0] = 1
        >>> limits = qtorch.filters.step_limits(x)
        >>> round(limits.mean, 3), round(limits.mean_square, 3), round(limits.guaranteed, 3)
        (2.0, 1.333, 0.5)
    """
    _check_signal("x", x)
    check_count("taps", taps, 1)
    x = as_float64(x.detach())
    inputs = regressors_from_rest(x, taps, widely_linear)
    with full_precision(x.device):
        parts = (
            matmul(part.transpose(-3, -2), conj(part))
            for part in inputs.split(_SAMPLES_AT_ONCE, -3)
        )
        values = torch.linalg.eigvalsh(to_complex(sum(parts, x.new_zeros(())) / x.shape[-3]))
    largest, trace = values[..., -1], values.sum(-1) / 2
    # The fourth moment of a Gaussian: proper quaternions add λ/2, and real components 2λ.
    spread = trace + largest * (2 if widely_linear else 0.5)
    peak = x.new_tensor(largest_regressor_energy(x, taps, widely_linear))
    return StepLimits(*(float(2 / load.max()) for load in (largest, spread, peak)))


def largest_regressor_energy(x: Tensor, taps: int, widely_linear: bool) -> float:
    power = torch.nn.functional.pad(as_float64(x).square().sum((-2, -1)), (taps - 1, 0))
    return float(power.unfold(-1, taps, 1).sum(-1).max()) * (4 if widely_linear else 1)


def _check_signal(name: str, signal: Tensor) -> None:
    check_quaternion(name, signal)
    if signal.ndim < 3 or 0 in signal.shape:
        raise ValueError(f"{name} must be a signal (T, channels, 4), got {tuple(signal.shape)}")
    gaps = (~signal.isfinite()).nonzero()
    if len(gaps):
        raise ValueError(f"{name} is NaN or infinite at sample {int(gaps[0, -3])}")
