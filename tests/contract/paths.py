"""Seeing which algorithms and kernels a call takes."""

from contextlib import contextmanager
from dataclasses import replace

import pytest

from qtorch._kernels import KERNELS, recording
from qtorch._kernels.plans import forget_plans
from qtorch._ops.convolution import op as convolution
from qtorch._ops.convolution import plan
from qtorch._ops.matmul import op as matmul

_OPS = {"matmul": matmul.ALGORITHMS, "convolution": convolution.ALGORITHMS}

CPU_KERNELS = [name for name, kernel in KERNELS.items() if "cpu" in kernel.backends]
EVERY_PATH = {f"kernel {name}" for name in CPU_KERNELS} | {
    f"{op} {name}" for op, algorithms in _OPS.items() for name in algorithms
}


@contextmanager
def paths_taken(algorithms=True):
    """A set that holds, once the block has ended, the names of all that ran in it.

    Algorithms are seen through wrappers, which would make a compiled graph compile again.
    """
    taken = set()

    def watched(path, forward):
        return lambda *arguments: taken.add(path) or forward(*arguments)

    with pytest.MonkeyPatch.context() as patch, recording() as kernels:
        for op, table in _OPS.items() if algorithms else ():
            for name, algorithm in table.items():
                forward = watched(f"{op} {name}", algorithm.forward)
                patch.setitem(table, name, replace(algorithm, forward=forward))
        if algorithms:  # a layer's plan has this one's ops in a Function of its own
            patch.setattr(plan, "_apply", watched("convolution expand_weight", plan._apply))
        forget_plans()
        yield taken
    forget_plans()
    taken.update(f"kernel {name}" for name in kernels)
