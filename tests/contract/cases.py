"""The rows of ``qtorch._cases`` that each clause runs on, and ways to call them."""

import pytest
import torch
from torch.func import functional_call
from torch.utils._pytree import tree_leaves

from qtorch._cases import CASES, LAYERS, OPS

BY_NAME = {case.name: case for case in CASES}
#: Filters, optimizers and metrics hold state, and have clauses of their own instead.
DIFFERENTIABLE = [case for case in OPS + LAYERS if case.differentiable]
SMALL = [case for case in DIFFERENTIABLE if not case.takes]
#: Those that get the costly clauses. Every other names, in ``like``, one that runs its code.
DISTINCT = [case for case in DIFFERENTIABLE if not case.like]
OP_NAMES = {case.name.split()[0] for case in OPS if case.differentiable}


def each(cases, clause=None):
    """Run a test on those of the cases that are not exempt from the clause."""
    chosen = [case for case in cases if clause not in case.exempt]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case.name)


def flat(result):
    return torch.cat([leaf.reshape(-1) for leaf in tree_leaves(result) if leaf is not None])


class Wrapper(torch.nn.Module):
    def __init__(self, target):
        super().__init__()
        self.target = target

    def forward(self, *inputs):
        return flat(self.target(*inputs))


def pure_function(case, dtype=torch.float64, device="cpu"):
    """The case as a flat function of its float inputs and parameters, and their values."""
    torch.manual_seed(0)
    target, inputs = case.build(dtype, device)
    parameters = dict(target.named_parameters()) if case.module else {}
    floats = [x for x in inputs if x.is_floating_point()]

    def function(*values):
        given = iter(values)
        arguments = tuple(next(given) if x.is_floating_point() else x for x in inputs)
        if not case.module:
            return flat(target(*arguments))
        buffers = {name: buffer.clone() for name, buffer in target.named_buffers()}
        return flat(
            functional_call(target, (dict(zip(parameters, given, strict=True)), buffers), arguments)
        )

    return function, tuple(
        value.detach().requires_grad_() for value in (*floats, *parameters.values())
    )
