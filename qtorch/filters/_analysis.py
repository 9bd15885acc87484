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
    """Upper ends of the range of plain QLMS's step, from the loosest to the safest."""

    #: 2 / λ_max(R), with R = E[x xᴴ]. The weights' mean converges exactly below it.
    mean: float
    #: Below it their variance converges too, if the input is stationary and Gaussian.
    mean_square: float
    #: 2 / max ‖x‖². Below it no update overshoots, anywhere in this signal.
    guaranteed: float


def wiener(
    x: Tensor, d: Tensor, taps: int = 1, *, widely_linear: bool = False, convention: str = "T"
) -> Tensor:
    """The fixed weights of least squared error, and of least norm among those.

    ``x`` is ``(T, in, 4)`` and ``d`` is ``(T, out, 4)``, after any dimension of streams. Samples
    before the first count as zero, as in a fresh filter. The result has the layout of a filter's
    ``weight``, ready for :meth:`AdaptiveFilter.set_weight`.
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
    inputs = conj(regressors_from_rest(as_float64(x), taps, widely_linear))
    flat = conj(lstsq(inputs, conj(as_float64(d))).solution).transpose(-3, -2)
    weight = unflatten_weight(flat, taps, widely_linear, convention)
    return weight.to(x.dtype).contiguous().to(x.device)


def step_limits(x: Tensor, taps: int = 1, *, widely_linear: bool = False) -> StepLimits:
    """How large plain QLMS's ``step`` may be on a signal ``(T, in, 4)``, or on all its streams."""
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
