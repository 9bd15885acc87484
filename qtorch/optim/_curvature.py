"""The Hessian and its quaternion blocks, from Hessian-vector products."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qtorch._core.constant import BASIS
from qtorch.algebra._product import conj, mul
from qtorch.calculus._blocks import HERMITIAN_BLOCKS, block_of
from qtorch.optim._objective import Objective, norm, random_signs

_ONCE_DIFFERENTIABLE = once_differentiable(lambda ctx: None).__code__
_EQUILIBRATION_ROUNDS = 8
_WORTH_OWN_BATCHES = 32


def hessian_rows(
    objective: Objective, start: int, stop: int, multiple: int = 1
) -> Iterator[Tensor]:
    """Rows of the real Hessian, in float64 batches whose sizes are a multiple of ``multiple``."""
    batch = max(objective.batch // multiple, 1) * multiple
    # A batch within one parameter differentiates only that one's gradient.
    spans = pairwise(objective.vector.edges)
    large = {edge for span in spans if span[1] - span[0] >= _WORTH_OWN_BATCHES for edge in span}
    for low, high in pairwise([start, *sorted(e for e in large if start < e < stop), stop]):
        for first in range(low, high, batch):
            rows = range(first, min(first + batch, high))
            probes = objective.origin.new_zeros(len(rows), objective.vector.size)
            probes.diagonal(first).fill_(1)
            yield finite(objective.products(probes, rows)).double()


def dense_hessian(objective: Objective, start: int = 0) -> Tensor:
    """The real Hessian of the parameters from ``start`` on."""
    size = objective.vector.size
    rows = [batch[:, start:] for batch in hessian_rows(objective, start, size)]
    hessian = torch.cat(rows) if rows else objective.origin.new_zeros(0, 0, dtype=torch.float64)
    return (hessian + hessian.T).div_(2)


def dense_block(objective: Objective, block: str) -> Tensor:
    """H_qq* or H_q*q, ``(N, N, 4)``. The real Hessian is never held whole."""
    size = objective.vector.quaternion_size
    batches = hessian_rows(objective, 0, size, multiple=4)
    rows = [block_of(batch[:, :size].reshape(-1, 4, size // 4, 4), block) for batch in batches]
    return torch.cat(rows) if rows else objective.origin.new_zeros(0, 0, 4, dtype=torch.float64)


def block_product(objective: Objective, block: str, v: Tensor) -> Tensor:
    """M v, where M is the real Hessian as a block sees it: its mean over v ↦ vμ, or v ↦ μv.

    Real parameters keep their own exact Hessian, without their coupling to the quaternions.
    """
    size = objective.vector.quaternion_size
    result = torch.zeros_like(v)

    def turn(q: Tensor, unit: Tensor) -> Tensor:
        q = q[:size].view(-1, 4)
        return (mul(q, unit) if block == "qq*" else mul(unit, q)).flatten()

    for unit in BASIS.like(v) if size else ():
        probe = torch.nn.functional.pad(turn(v, unit), (0, len(v) - size))
        result[:size] += turn(objective.product(probe), conj(unit)) / 4
    if size < len(v):
        result[size:] = objective.product(torch.nn.functional.pad(v[size:], (size, 0)))[size:]
    return result


def block_misfits(objective: Objective) -> dict[str, float]:
    """For each block, an estimate of ‖H − M‖ / ‖H‖ over the quaternion parameters."""
    size = objective.vector.quaternion_size
    probes = random_signs(objective.origin, 2, seed=0)
    probes[:, size:] = 0
    exact = objective.products(probes)[:, :size]
    misfits = {}
    for block in HERMITIAN_BLOCKS:
        seen = torch.stack([block_product(objective, block, v)[:size] for v in probes])
        misfits[block] = norm(seen - exact) / (norm(exact) or 1)
    return misfits


def equilibrate(squares_times: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The diagonal D under which every row of D^(−½) H D^(−½) has length 1, and 0 for zero rows.

    Unlike H's own diagonal, it is positive where H is indefinite, and like it, it follows any
    change of a parameter's units. ``squares_times(w)`` is H's squared entries times ``w``.
    """
    scale = like
    for _ in range(_EQUILIBRATION_ROUNDS):
        scale = rebalanced(scale, squares_times(reciprocal(scale)).sqrt())
    return scale


def rebalanced(scale: Tensor, row_lengths: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1).sqrt() * row_lengths


def reciprocal(scale: Tensor) -> Tensor:
    return torch.where(scale > torch.finfo(scale.dtype).tiny, 1 / scale, 1)


def finite(curvature: Tensor) -> Tensor:
    if not curvature.isfinite().all():
        raise FloatingPointError(
            "the Hessian is NaN or infinite at the present parameters, as that of a norm or a "
            "square root is at zero"
        )
    return curvature


def check_twice_differentiable(objective: Objective) -> None:
    """Refuse other people's Functions whose backward drops terms of the Hessian in silence."""
    nodes, seen, foreign = [objective.loss.grad_fn], set(), set()
    while nodes:
        if (node := nodes.pop()) is None or node in seen:
            continue
        seen.add(node)
        nodes.extend(source for source, _ in node.next_functions)
        function = getattr(node, "_forward_cls", None)
        if function is not None and not function.__module__.startswith(("qtorch.", "torch.")):
            foreign.add(function)
    suspects = [f for f in foreign if getattr(f.backward, "__code__", None) is _ONCE_DIFFERENTIABLE]
    if foreign and not suspects and not _is_symmetric(objective):
        suspects = list(foreign)
    if suspects:
        names = ", ".join(sorted(function.__name__ for function in suspects))
        raise RuntimeError(
            f"the loss is only once differentiable, through the autograd Function {names}. Write "
            "its backward in differentiable torch ops, or use a first-order optimizer"
        )


def _is_symmetric(objective: Objective) -> bool:
    probes = random_signs(objective.origin, 4, seed=0)
    pairings = objective.products(probes) @ probes.T
    return not norm(pairings - pairings.T) > max(0.01, 32 * objective.eps) * norm(pairings)
