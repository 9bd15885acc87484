"""Quaternion layers. Each takes its ``torch.nn`` twin's arguments, with sizes in quaternions."""

from qtorch.nn import functional, init
from qtorch.nn._linear import QLinear, QWidelyLinear

__all__ = ["QLinear", "QWidelyLinear", "functional", "init"]
