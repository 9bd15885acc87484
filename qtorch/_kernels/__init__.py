"""Compiled kernels: :mod:`.catalog` declares them, :mod:`.gate` admits calls, and a package for
each type of device implements them."""

from qtorch._kernels import catalog as catalog
from qtorch._kernels.gate import KERNELS as KERNELS
from qtorch._kernels.gate import recording as recording
