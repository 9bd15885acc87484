"""Large parts of torch that it imports on first use. We load them before, safe from Ctrl-C."""

import sys

from qtorch._core.compat import COMPILER_MODULE, constant_when_compiled
from qtorch._core.interrupts import import_whole

_SYMBOLIC_SHAPES = "torch.fx.experimental.symbolic_shapes"


@constant_when_compiled
def import_symbolic_shapes() -> None:
    """For ``broadcast_shapes``, and ``autograd.grad`` along given directions. It loads SymPy."""
    if _SYMBOLIC_SHAPES not in sys.modules:
        import_whole(_SYMBOLIC_SHAPES)


@constant_when_compiled
def import_compiler() -> None:
    """For an optimizer, an operator's call and ``torch.func``. It includes the symbolic shapes."""
    if COMPILER_MODULE not in sys.modules:
        import_whole(COMPILER_MODULE)
