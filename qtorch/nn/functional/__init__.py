"""The layers as functions. Names and arguments follow :mod:`torch.nn.functional`."""

from qtorch.nn.functional._linear import linear, widely_linear

__all__ = ["linear", "widely_linear"]
from qtorch.nn.functional._loss import mse_loss
