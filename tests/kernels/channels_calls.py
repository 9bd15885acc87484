"""For test_gate.py, calls that the kernels of the norms over feature maps take."""

from functools import partial

import torch

from qtorch._kernels.catalog import channels
from tests.oracles import randn

MAP = (20, 6, 7, 4)


def positive(*shape):
    return randn(*shape).abs()


def scaling():
    """A weight and a bias, then a mean and a variance."""
    return [randn(6, 1), randn(6, 4)], [randn(6, 4), positive(6)]


def grouping():
    return [randn(6, 1), randn(6, 4)], [randn(20, 2, 4), positive(20, 2)]


def whitening():
    return [randn(6, 4, 4), randn(6, 4)], [randn(6, 4), torch.eye(4).double().repeat(6, 1, 1)]


def call(name, make, options):
    parameters, statistics = make()
    given = "_by" in name
    tensors = [randn(*MAP), *parameters, *(statistics if given else [])]
    if name.endswith("gradients"):
        tensors = [randn(*MAP), [] if given else statistics, *tensors]
    return lambda *tensors: getattr(channels, name)(*tensors, *options), tensors


FORWARD = {
    "batch_norm": (scaling, [1e-5]),
    "batch_norm_by": (scaling, [1e-5]),
    "group_norm": (grouping, [2, 1e-5]),
    "whiten": (whitening, [1e-5, 0.0]),
    "whiten_by": (whitening, [1e-5, 0.0]),
}
CALLS = {
    name: partial(call, name, *arguments)
    for forward, arguments in FORWARD.items()
    for name in (forward, f"{forward}_gradients")
}
FREE_SIZES = {name: {(0, 0), (0, 2)} for name in FORWARD}
