"""Compare an op's stated GHR derivatives with finite differences, and name the mistake."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.gradcheck import GradcheckError

from qtorch._core.checks import check_quaternion
from qtorch._core.devices import as_float64
from qtorch._core.table import UNITS
from qtorch.algebra._product import conj
from qtorch.autograd._derivatives import Derivative, RealDerivative, interpret
from qtorch.autograd._function import GHRFunction
from qtorch.calculus._first_order import ghr_sum, units

# The default step and tolerance, relative to the sizes of an input and of its derivatives.
_STEP = _TOLERANCE = 1e-6


def check_ghr(
    function: type[GHRFunction],
    *qs: Tensor,
    eps: float | None = None,
    atol: float | None = None,
    rtol: float = 1e-4,
    second_order: bool = True,
) -> bool:
    """Check a :class:`GHRFunction`'s derivatives against finite differences, and explain errors.

    It compares the generalized Hamilton-real (GHR) derivatives that ``function.derivatives``
    returns with central differences of ``function.value``, in float64. It recognises the common
    mistakes: a factor of 4, a missing conjugate, a wrong sign, a right derivative in place of the
    left one, and a derivative by the conjugate variable.

    Args:
        function: a subclass of :class:`GHRFunction`.
        qs: the operation's inputs. Use a few random quaternions, since each real component costs
            several calls of ``value``.
        eps: the step of the differences. By default, 10⁻⁶ times the input's size, or 10⁻⁶ itself
            where that is more accurate.
        atol: the absolute tolerance. By default, 10⁻⁶ times the input's largest derivative, plus
            the differences' own error.
        rtol: the relative tolerance.
        second_order: whether to check too that autograd differentiates ``derivatives`` correctly.

    Returns:
        True. A failed check raises instead.

    Raises:
        torch.autograd.gradcheck.GradcheckError: if a derivative is wrong. The message names each
            one and, for a common mistake, the cause.
        ValueError: if the derivatives are so small beside the tolerance that wrong ones would pass.

    Shape:
        - each of qs: ``(*, 4)``

    Example:
        >>> class SquaredModulus(qtorch.autograd.GHRFunction):
        ...     value = staticmethod(lambda q: q.square().sum(-1))
        ...     derivatives = staticmethod(lambda q: q / 2)
        >>> qtorch.autograd.check_ghr(SquaredModulus, torch.randn(2, 4))
        True
        >>> class Mistaken(SquaredModulus):
        ...     derivatives = staticmethod(lambda q: 2 * q)  # the real gradient
        >>> qtorch.autograd.check_ghr(Mistaken, torch.randn(2, 4))
        Traceback (most recent call last):
            ...
        torch.autograd.gradcheck.GradcheckError: Mistaken failed the check.
        input 0: ∇_q* f is wrong: it is a factor of 4 too large ...
    """
    if not (isinstance(function, type) and issubclass(function, GHRFunction)):
        raise TypeError(f"function must be a subclass of GHRFunction, got {function!r}")
    for index, q in enumerate(qs):
        check_quaternion(f"input {index}", q)
    points = [as_float64(q.detach()) for q in qs]
    shape = function.apply(*points).shape

    faults, differences = [], []
    for index, derivative in enumerate(interpret(function.derivatives(*points), points, shape)):
        differences.append(found := _best_differences(function.value, points, index, eps))
        tolerance = _TOLERANCE * found.largest + found.error if atol is None else atol
        comparisons = _comparisons(derivative, found.partials, points[index])
        wrong = [_fault(*comparison, rtol, tolerance) for comparison in comparisons]
        faults += [f"input {index}: {fault}" for fault in wrong if fault]
        # A stated zero, up to rounding, is confirmed by differences that are all error.
        stated = max(_largest(comparison[1]) for comparison in comparisons)
        if not faults and found.largest < 16 * tolerance and stated > 1e-4 * found.error:
            raise ValueError(
                f"the derivatives for input {index} are at most {found.largest:.3g}, so wrong ones "
                f"would pass within {tolerance:.3g}: check at other inputs, or set eps and atol"
            )
    if not faults and second_order and not _differentiates_twice(function, points, differences):
        faults.append(
            "the second derivatives are wrong: write `derivatives` in differentiable torch ops, "
            "without detach, no_grad or NumPy"
        )
    if faults:
        raise GradcheckError("\n".join([f"{function.__name__} failed the check.", *faults]))
    return True


class _Differences(NamedTuple):
    #: ``(N, 4, *value.shape)``, by each component of one input.
    partials: Tensor
    step: float
    largest: float
    #: An estimate of the partials' largest error, from rounding and from the step's length.
    error: float


def _best_differences(
    value: Callable[..., Tensor], qs: Sequence[Tensor], index: int, eps: float | None
) -> _Differences:
    """A function may vary over its input's size, as 1/q does, or over 1, as exp does."""
    first = _differences(value, qs, index, eps or _STEP * (_largest(qs[index]) or 1))
    if eps is not None or first.error < _TOLERANCE * first.largest:
        return first
    second = _differences(value, qs, index, _STEP)
    return first if first.error * second.largest < second.error * first.largest else second


def _differences(
    value: Callable[..., Tensor], qs: Sequence[Tensor], index: int, step: float
) -> _Differences:
    def moved(change: Tensor) -> Tensor:
        return value(*qs[:index], qs[index] + change, *qs[index + 1 :])

    partials, coarse = (
        torch.stack([(moved(h * e) - moved(-h * e)) / (2 * h) for e in _basis(qs[index])])
        for h in (step, 2 * step)
    )
    rounding = torch.finfo(torch.float64).eps * _largest(value(*qs)) / step
    error = 2 * (_largest(partials - coarse) + rounding)
    return _Differences(partials.unflatten(0, (-1, 4)), step, _largest(partials), error)


def _largest(t: Tensor) -> float:
    return t.detach().abs().max().item()


def _fault(
    name: str, stated: Tensor, truth: Tensor, mistakes: dict[str, Tensor], rtol: float, atol: float
) -> str | None:
    def states(other: Tensor) -> bool:
        return bool(((stated - other).abs() <= atol + rtol * other.abs()).all())

    if states(truth):
        return None
    causes = ", or ".join(cause for cause, mistake in mistakes.items() if states(mistake))
    return f"{name} is wrong: {causes or f'it is off by up to {_largest(stated - truth):.3g}'}"


def _differentiates_twice(
    function: type[GHRFunction], points: Sequence[Tensor], differences: Sequence[_Differences]
) -> bool:
    """torch's check, in units that suit its fixed step and tolerances."""
    sizes = [found.step / _STEP for found in differences]

    def of_units(*units: Tensor) -> Tensor:
        return function.apply(*(unit * size for unit, size in zip(units, sizes, strict=True)))

    inputs = tuple((q / size).requires_grad_() for q, size in zip(points, sizes, strict=True))
    value = of_units(*inputs)
    # Near a stationary point, the change over a longer step gives the scale.
    change = (of_units(*(unit + 0.01 for unit in inputs)) - value).nan_to_num(0, 0, 0)
    slopes = [(found.largest + 1e4 * found.error) * found.step / _STEP for found in differences]
    scale = max(100 * _largest(change), *slopes) or 1
    ramp = torch.arange(1, value.numel() + 1, dtype=value.dtype, device=value.device)
    with torch.enable_grad():
        return torch.autograd.gradgradcheck(
            lambda *units: of_units(*units) / scale,
            inputs,
            ramp.sin().view(value.shape).requires_grad_(),
            raise_exception=False,
        )


def _basis(q: Tensor) -> Tensor:
    return torch.eye(q.numel(), dtype=q.dtype, device=q.device).view(-1, *q.shape)


def _comparisons(
    derivative: Derivative, partials: Tensor, q: Tensor
) -> list[tuple[str, Tensor, Tensor, dict[str, Tensor]]]:
    """For each stated derivative: its name, its value, the truth, and each mistake's result."""
    if isinstance(derivative, RealDerivative):
        changes = torch.stack([derivative.differential(step) for step in _basis(q)])
        stated, truth = (t.view_as(partials).movedim(1, -1) / 4 for t in (changes, partials))
        return [("∇_q* f", stated, truth, _common_mistakes(truth))]
    comparisons = []
    partials = partials.movedim(1, -2)
    for part, mu in zip(derivative.parts, UNITS, strict=True):
        stated = torch.stack([derivative.times(part, step) for step in _basis(q)[::4]])
        truth = ghr_sum(partials, units(mu, False, q), "left")
        mistakes = _common_mistakes(truth) | {
            "it is the right derivative, where the left one is needed": ghr_sum(
                partials, units(mu, False, q), "right"
            ),
            "it is taken by the conjugate of that variable": ghr_sum(
                partials, units(mu, True, q), "left"
            ),
        }
        comparisons.append(("∂f/∂q" if mu == "1" else f"∂f/∂q^{mu}", stated, truth, mistakes))
    return comparisons


def _common_mistakes(truth: Tensor) -> dict[str, Tensor]:
    return {
        "it is a factor of 4 too large (the definition has a ¼; backward adds the 4)": 4 * truth,
        "it is a factor of 4 too small": truth / 4,
        "a conjugate is missing, or is one too many": conj(truth),
        "its sign is reversed": -truth,
    }
