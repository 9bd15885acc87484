"""The polar factor U Vᴴ of M = U Σ Vᴴ, roughly, by Newton–Schulz iterations.

An iteration is X ← Z X, with Z = a + bA + cA² and A = X Xᴴ on the shorter side. As A then becomes
Z A Z, a run of iterations needs only small square matrices, and stacks of different shapes share
them if their shorter sides agree.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch.optim._kronecker.products import gram, multiply, real_diagonal

# Jordan et al.'s. Five iterations take each singular value above 0.0015 ‖M‖ to 0.68 to 1.21.
_A, _B, _C = 3.4445, -4.7750, 2.0315
# Rounding gives A negative eigenvalues, which each iteration multiplies by a² or more. Forming A
# anew between two runs keeps them harmless, under TF32 too.
_RUNS = (2, 3)


def polar_factors(stacks: Sequence[Tensor]) -> list[Tensor]:
    """For stacks of one dtype, device and number of components."""
    results = list(stacks)
    sides = [int(x.shape[1] > x.shape[2]) for x in stacks]
    by_size = defaultdict(list)
    for index, x in enumerate(stacks):
        by_size[min(x.shape[1:3])].append(index)
    for indices in by_size.values():
        for run, iterations in enumerate(_RUNS):
            grams = torch.cat([gram(results[i], sides[i]) for i in indices])
            total = _factor(grams, iterations) if run else _normalizing_factor(grams, iterations)
            factors = total.split([len(results[i]) for i in indices])
            for i, z in zip(indices, factors, strict=True):
                results[i] = multiply(results[i], z) if sides[i] else multiply(z, results[i])
    return results


def _normalizing_factor(a: Tensor, iterations: int) -> Tensor:
    """As :func:`_factor`, from X / ‖X‖. Where A underflows, the result fades to zero."""
    limits = torch.finfo(a.dtype)
    squared_norms = real_diagonal(a).sum(1).clamp_(min=limits.tiny / limits.eps).view(-1, 1, 1, 1)
    return _factor(a.div_(squared_norms), iterations).mul_(squared_norms.rsqrt_())


def _factor(a: Tensor, iterations: int) -> Tensor:
    """The product of a run's Z. All these matrices are Hermitian, and commute."""
    total, identity = None, torch.zeros_like(a[:1])
    real_diagonal(identity).fill_(_A)
    for remaining in reversed(range(iterations)):
        z = torch.add(identity, a, alpha=_B).add_(multiply(a, a), alpha=_C)
        total = z if total is None else multiply(total, z)
        if remaining:
            a = multiply(multiply(z, a), z)
    assert total is not None
    return total
