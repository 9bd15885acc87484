"""The one change that qtorch makes to torch: a mend for a crash in torch 2.13's Inductor.

To order a view's strides it divides the smaller by the larger, and crashes on a fraction such as
1 / (h - 2). Our feature maps are such views when their height and width are dynamic. Inductor has
no hook there. Ruling out the smaller stride first changes no answer, for any model.
"""

from typing import Any

import torch

from qtorch._core.compat import constant_when_compiled


@constant_when_compiled
def mend_stride_comparison() -> None:
    if not torch.__version__.startswith("2.13."):
        return
    from sympy import Lt  # type: ignore[import-untyped]
    from torch._inductor import ir, virtualized

    layout: Any = ir.Layout
    compare = layout._stride_expr_ge_or_false
    if compare.__module__ != __name__:

        def at_least(left: Any, right: Any) -> bool:
            smaller = virtualized.V.graph.sizevars.guard_or_false(Lt(left, right))
            return not smaller and compare(left, right)

        layout._stride_expr_ge_or_false = staticmethod(at_least)
