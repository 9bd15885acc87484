"""For test_gate.py, the calls of the kernels of layer norm, max pooling and modReLU."""

import torch

from qtorch._kernels.catalog import layer_norm, max_pool, mod_relu
from tests.oracles import randn

NORM = 1, 1e-5, True
WINDOWS = False, (2, 2), (2, 2), (0, 0), (1, 1), False


def call(kernel, options, *tensors):
    return lambda *tensors: kernel(*tensors, *options), list(tensors)


def norm_operands():
    return randn(30, 20, 4), randn(20, 1), randn(20, 4)


CALLS = {
    "layer_norm": lambda: call(layer_norm.layer_norm, NORM, *norm_operands()),
    "layer_norm_gradients": lambda: call(
        layer_norm.layer_norm_gradients, NORM, randn(30, 20, 4), [], *norm_operands()
    ),
    "max_pool": lambda: call(max_pool.max_pool, WINDOWS, randn(3, 5, 10, 8, 4)),
    "max_pool_gradients": lambda: call(
        max_pool.max_pool_gradients,
        WINDOWS,
        randn(3, 5, 5, 4, 4),
        [torch.zeros(3, 5, 4, 5, dtype=torch.int64)],
        randn(3, 5, 10, 8, 4),
    ),
    "mod_relu": lambda: call(mod_relu.mod_relu, (), *norm_operands()[:2]),
    "mod_relu_gradients": lambda: call(
        mod_relu.mod_relu_gradients, (), randn(30, 20, 4), [], *norm_operands()[:2]
    ),
}
FREE_SIZES = {
    "mod_relu": {(0, 0)},
    "layer_norm": {(0, 0)},
    "max_pool": {(0, dim) for dim in range(4)},
}
