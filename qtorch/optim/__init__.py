"""Optimizers for quaternion and real parameters alike."""

from qtorch.optim._adam import QuaternionAdam
from qtorch.optim._conjugate_gradients import QuaternionCG
from qtorch.optim._groups import param_groups
from qtorch.optim._muon import QuaternionMuon
from qtorch.optim._newton import QuaternionNewton
from qtorch.optim._soap import QuaternionSOAP
from qtorch.optim._sum_of_squares import sum_of_squares

__all__ = [
    "QuaternionAdam",
    "QuaternionCG",
    "QuaternionMuon",
    "QuaternionNewton",
    "QuaternionSOAP",
    "param_groups",
    "sum_of_squares",
]
