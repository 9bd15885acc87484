"""Custom differentiable operations, defined by derivatives that you work out in quaternion form.

Subclass :class:`GHRFunction` with a value and its generalized Hamilton-real (GHR) derivatives, and
test them with :func:`check_ghr`. A function that is written in torch operations needs neither,
because autograd already differentiates it.
"""

from qtorch.autograd._check import check_ghr
from qtorch.autograd._function import GHRFunction

__all__ = ["GHRFunction", "check_ghr"]
