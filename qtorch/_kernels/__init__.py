"""Compiled kernels, by Numba for a CPU and by Triton for CUDA.

Each op declares its own to :mod:`.gate`, which decides whether a call may use one. A package for
each type of device implements them. Throughout, ``g`` is the gradient of an op's output.
"""

from qtorch._kernels.gate import KERNELS as KERNELS
from qtorch._kernels.gate import recording as recording
