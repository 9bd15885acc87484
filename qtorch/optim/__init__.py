"""Optimizers for quaternion and real parameters alike.

:class:`QuaternionAdam`, :class:`QuaternionMuon` and :class:`QuaternionSOAP` step from ``.grad``,
and suit mini-batches. :class:`QuaternionNewton` and :class:`QuaternionCG` (conjugate gradients)
take a closure, which they evaluate several times a step. All take the quaternion parameters of
qtorch's layers, and bare tensors with a trailing 4, for quaternions. Any other ``nn.Parameter`` is
real, unless its group says ``quaternion=True`` or ``unit=True``: see :func:`param_groups`.
"""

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
