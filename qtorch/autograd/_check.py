"""Compare an op's stated GHR derivatives with finite differences, and name the mistake."""

import warnings
from collections.abc import Callable, Sequence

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


def check_ghr(
    function: type[GHRFunction],
    *qs: Tensor,
    eps: float = 1e-6,
    atol: float = 1e-6,
    rtol: float = 1e-4,
    second_order: bool = True,
) -> bool:
    """Check a :class:`GHRFunction`'s derivatives against finite differences, and explain errors.

    It compares the generalized Hamilton-real (GHR) derivatives that ``function.derivatives``
    returns with central differences of ``function.value``, in float64. It recognises the common
    mistakes: a factor of 4, a missing conjugate, a wrong sign, a right derivative in place of the
    left one, and a derivative by the conjugate variable. It warns if the derivatives are so small
    that wrong ones could pass within ``atol``.

    Args:
        function: a subclass of :class:`GHRFunction`.
        qs: the operation's inputs. Use a few random quaternions, since each real component costs
            two calls of ``value``. If their size is far from 1, scale ``eps`` and ``atol`` too.
        eps: the step of the differences.
        atol: the absolute tolerance.
        rtol: the relative tolerance.
        second_order: whether to check too that autograd differentiates ``derivatives`` correctly.

    Returns:
        True. A failed check raises instead.

    Raises:
        torch.autograd.gradcheck.GradcheckError: if a derivative is wrong. The message names each
            one and, for a common mistake, the cause.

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

    def agree(a: Tensor, b: Tensor) -> bool:
        return torch.allclose(a, b, rtol=rtol, atol=atol)

    faults = []
    for index, derivative in enumerate(interpret(function.derivatives(*points), points, shape)):
        partials = _partials(function.value, points, index, eps)
        if 0 < (largest := partials.abs().max()) < 100 * atol:
            warnings.warn(
                f"the derivatives for input {index} are at most {largest:.3g}, so wrong ones could "
                f"pass within atol={atol:g}: lower atol, and scale eps with the input",
                stacklevel=2,
            )
        for name, stated, truth, mistakes in _comparisons(derivative, partials, points[index]):
            if not agree(stated, truth):
                causes = [cause for cause, mistake in mistakes.items() if agree(stated, mistake)]
                error = f"it is off by up to {(stated - truth).abs().max():.3g}"
                faults.append(f"input {index}: {name} is wrong: {', or '.join(causes) or error}")
    if not faults and second_order and not _differentiates_twice(function, points):
        faults.append(
            "the second derivatives are wrong: write `derivatives` in differentiable torch ops, "
            "without detach, no_grad or NumPy"
        )
    if faults:
        raise GradcheckError("\n".join([f"{function.__name__} failed the check.", *faults]))
    return True


def _differentiates_twice(function: type[GHRFunction], points: Sequence[Tensor]) -> bool:
    inputs = tuple(q.clone().requires_grad_() for q in points)
    with torch.enable_grad():
        value = function.apply(*inputs)
        ramp = torch.arange(1, value.numel() + 1, dtype=value.dtype, device=value.device)
        weights = ramp.sin().view(value.shape).requires_grad_()
        return torch.autograd.gradgradcheck(function.apply, inputs, weights, raise_exception=False)


def _partials(value: Callable[..., Tensor], qs: Sequence[Tensor], index: int, eps: float) -> Tensor:
    """Central differences ``(N, 4, *value.shape)``, by each component of input ``index``."""

    def moved(step: Tensor) -> Tensor:
        return value(*qs[:index], qs[index] + step, *qs[index + 1 :])

    slopes = [(moved(eps * step) - moved(-eps * step)) / (2 * eps) for step in _basis(qs[index])]
    return torch.stack(slopes).unflatten(0, (-1, 4))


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
