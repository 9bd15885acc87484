"""Define an op by its value and its GHR derivatives, and check those derivatives."""

from qtorch.autograd._check import check_ghr
from qtorch.autograd._function import GHRFunction

__all__ = ["GHRFunction", "check_ghr"]
