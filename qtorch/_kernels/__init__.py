"""Compiled kernels, by Numba for a CPU and by Triton for CUDA.

:mod:`.catalog` declares them, :mod:`.gate` decides whether a call may use one, and a package for
each type of device implements them. Throughout, ``g`` is the gradient of an op's output.
"""

from qtorch._kernels import catalog as catalog
from qtorch._kernels.gate import KERNELS as KERNELS
from qtorch._kernels.gate import recording as recording
