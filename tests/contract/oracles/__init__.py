"""The expected result of each row of ``qtorch._cases``, from code that does not use qtorch.

An oracle takes a module and its inputs, or a function's inputs and further arguments.
"""

import re

from tests.contract.oracles import equivariant, kernels, layers, learners, ops

ORACLES = ops.ORACLES | layers.ORACLES | equivariant.ORACLES | learners.ORACLES | kernels.ORACLES


def key_of(case):
    """The row's name, or else its public name, or else that without 1d, 2d or 3d."""
    public = case.name.split()[0]
    return next((key for key in (case.name, public) if key in ORACLES), re.sub(r"\dd$", "", public))


def expected(case, target, inputs):
    oracle = ORACLES[key_of(case)]
    return oracle(*[target] * case.module, *inputs, *case.arguments, **case.options)
