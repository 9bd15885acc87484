"""Optimizers for quaternion and real parameters alike."""

from qtorch.optim._adam import QuaternionAdam
from qtorch.optim._conjugate_gradients import QuaternionCG
from qtorch.optim._groups import param_groups
from qtorch.optim._newton import QuaternionNewton

__all__ = ["QuaternionAdam", "QuaternionCG", "QuaternionNewton", "param_groups"]
