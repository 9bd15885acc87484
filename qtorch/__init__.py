"""Quaternion networks, adaptive filters and Newton optimization for PyTorch.

A quaternion tensor is a real tensor with a last dimension of 4, ordered w, x, y, z. The functions
here are its algebra: products, elementary functions, rotations and changes of layout. Sums and
real multiples are torch's own ``+`` and ``*``.
"""

from importlib import import_module
from types import ModuleType

from qtorch._core.interrupts import importing

with importing(__name__):
    from qtorch import autograd, calculus, filters, interop, linalg, models, nn, optim
    from qtorch.algebra._basic import abs, imag, inv, involution, normalize, pure, real
    from qtorch.algebra._elementary import exp, log, polar, pow, sqrt, to_polar
    from qtorch.algebra._euler import from_euler, to_euler
    from qtorch.algebra._layout import from_blocks, from_rgb, from_xyzw, to_blocks, to_rgb, to_xyzw
    from qtorch.algebra._mean import mean_rotation
    from qtorch.algebra._product import conj, cumprod, mul
    from qtorch.algebra._random import random_rotation
    from qtorch.algebra._rotation import (
        from_rotation_matrix,
        from_rotvec,
        rotate,
        slerp,
        to_rotation_matrix,
        to_rotvec,
    )

__version__ = "0.2.0"

__all__ = [
    "abs",
    "autograd",
    "calculus",
    "conj",
    "cumprod",
    "exp",
    "filters",
    "from_blocks",
    "from_euler",
    "from_rgb",
    "from_rotation_matrix",
    "from_rotvec",
    "from_xyzw",
    "imag",
    "interop",
    "inv",
    "involution",
    "linalg",
    "log",
    "mean_rotation",
    "models",
    "mul",
    "nn",
    "normalize",
    "optim",
    "polar",
    "pow",
    "pure",
    "random_rotation",
    "real",
    "rotate",
    "slerp",
    "sqrt",
    "to_blocks",
    "to_euler",
    "to_polar",
    "to_rgb",
    "to_rotation_matrix",
    "to_rotvec",
    "to_xyzw",
]


def __getattr__(name: str) -> ModuleType:
    # These pull in pandas, torchmetrics and Lightning, which take seconds to import.
    if name in ("data", "lightning", "metrics"):
        return import_module(f"qtorch.{name}")
    raise AttributeError(f"module 'qtorch' has no attribute {name!r}")
