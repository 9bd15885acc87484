"""For test_gate.py, a call that each kernel takes."""

from functools import partial

import torch

from qtorch._core.eight import PLANES
from qtorch._core.table import A_TIMES_B
from qtorch._kernels import catalog
from qtorch._kernels.catalog import channels, dense, equivariant, layer_norm, max_pool, mod_relu
from qtorch.filters import QLMS
from tests.oracles import randn

TABLES = PLANES[A_TIMES_B]
FACTORS, IMAGES = ((30, 20, 4), (9, 20, 4)), ((3, 5, 7, 6, 4), (2, 5, 3, 2, 4))
UNPADDED = (0, 0), (1, 1)
NORM, NORM_OPERANDS = (1, 1e-5, True), ((30, 20, 4), (20, 1), (20, 4))
PARTS = 40, 4, 19
WINDOWS = False, (2, 2), (2, 2), (0, 0), (1, 1), False


def filter_call():
    layer = QLMS(2, 3, 2, horizon=2).double()
    state = {name: buffer for name, buffer in layer.named_buffers() if name != "paused"}
    signals = randn(5, 2, 4), randn(5, 3, 4), torch.ones(5, dtype=torch.bool)

    def call(state, *signals):
        return catalog.run_filter(layer, layer._layout(), layer._rule(state), state, *signals, True)

    return call, [state, *signals]


def fixed(kernel, *options):
    return lambda *tensors: kernel(*tensors, *options)


def drawn(kernel, shapes, *options):
    """A call on random tensors of these shapes. An empty list stands for no statistics."""
    return lambda: (fixed(kernel, *options), [shape and randn(*shape) for shape in shapes])


def channels_call(name, weight, statistics, *options):
    shape, given = (20, 6, 7, 4), "_by" in name
    statistics = [randn(*statistics[0]), statistics[1].double()]
    tensors = [randn(*shape), randn(*weight), randn(6, 4), *(statistics if given else [])]
    if name.endswith("gradients"):
        tensors = [randn(*shape), [] if given else statistics, *tensors]
    return fixed(getattr(channels, name), *options), tensors


#: The weight's shape, the mean's shape with a variance, and the options.
_SCALING = (6, 1), ((6, 4), torch.ones(6)), 1e-5
_WHITENING = (6, 4, 4), ((6, 4), torch.eye(4).repeat(6, 1, 1)), 1e-5, 0.0
_CHANNEL_NORMS = {
    "batch_norm": _SCALING,
    "batch_norm_by": _SCALING,
    "group_norm": ((6, 1), ((20, 2, 4), torch.ones(20, 2)), 2, 1e-5),
    "whiten": _WHITENING,
    "whiten_by": _WHITENING,
}


def equivariant_call(name, operands, statistics):
    tensors = [randn(*shape) for shape in (PARTS, *operands)]
    if name.endswith("gradients"):
        tensors = [randn(*PARTS), [randn(*shape).abs() for shape in statistics], *tensors]
    return fixed(getattr(equivariant, name), 0.25), tensors


#: The shapes of the operands after the first, and of the statistics.
_EQUIVARIANT = {
    "product": ([PARTS] * 2, []),
    "gate": ([(19,)] * 2, [(40, 19)]),
    "norm": ([(4, 19)] * 2, [(19,)] * 3),
}

#: For each kernel, a function of its tensors alone, and tensors that it takes.
CALLS = {
    "multiply": lambda: (catalog.multiply, [torch.ones(2**18, 4).double() for _ in range(2)]),
    "expand": lambda: (fixed(catalog.expand, A_TIMES_B), [randn(30, 20, 4)]),
    "fold": lambda: (fixed(catalog.fold, A_TIMES_B), [randn(120, 80)]),
    "spread": lambda: (fixed(catalog.spread, TABLES.a, torch.float64), [randn(600, 4)]),
    "spread_temporarily": lambda: (
        fixed(catalog.spread_temporarily, TABLES[:2]),
        [[randn(600, 4), randn(3, 4)]],
    ),
    "gather": lambda: (
        fixed(catalog.gather, TABLES.result, torch.float64, None),
        [[randn(600) for _ in range(8)]],
    ),
    "eight_product": lambda: (
        fixed(catalog.eight_product, TABLES),
        [randn(30, 20, 4), randn(9, 20, 4)],
    ),
    "eight_gradients": lambda: (
        fixed(catalog.eight_gradients, TABLES),
        [randn(30, 9, 4), randn(30, 20, 4), randn(9, 20, 4)],
    ),
    "adam_update": lambda: (
        fixed(catalog.adam_update, catalog.AdamSettings(0.1, 0.1, 1, 1e-8, -0.1)),
        [*(randn(5000, 4) for _ in range(3)), randn(5000, 1).abs()],
    ),
    "run_filter": filter_call,
    "direct_product": drawn(dense.direct_product, [*FACTORS, (9, 4)], A_TIMES_B),
    "direct_gradients": drawn(dense.direct_gradients, [(30, 9, 4), *FACTORS], A_TIMES_B),
    "tiled_product": drawn(dense.tiled_product, [*FACTORS, (9, 4)], TABLES),
    "stacked_product": drawn(dense.stacked_product, [(3, *shape) for shape in FACTORS], TABLES),
    "tiled_gradients": drawn(dense.tiled_gradients, [(30, 9, 4), *FACTORS], TABLES),
    "tiled_convolution": drawn(dense.tiled_convolution, [*IMAGES, (2, 4)], *UNPADDED),
    "tiled_convolution_gradients": drawn(
        dense.tiled_convolution_gradients, [(3, 2, 5, 5, 4), *IMAGES], (True, True), *UNPADDED
    ),
    "layer_norm": drawn(layer_norm.layer_norm, NORM_OPERANDS, *NORM),
    "layer_norm_gradients": drawn(
        layer_norm.layer_norm_gradients, [(30, 20, 4), [], *NORM_OPERANDS], *NORM
    ),
    "max_pool": drawn(max_pool.max_pool, [(3, 5, 10, 8, 4)], *WINDOWS),
    "max_pool_gradients": lambda: (
        fixed(max_pool.max_pool_gradients, *WINDOWS),
        [randn(3, 5, 5, 4, 4), [torch.zeros(3, 5, 4, 5).long()], randn(3, 5, 10, 8, 4)],
    ),
    "mod_relu": drawn(mod_relu.mod_relu, NORM_OPERANDS[:2]),
    "mod_relu_gradients": drawn(mod_relu.mod_relu_gradients, [(30, 20, 4), [], *NORM_OPERANDS[:2]]),
    **{
        name: partial(equivariant_call, name, *arguments)
        for forward, arguments in _EQUIVARIANT.items()
        for name in (f"equivariant_{forward}", f"equivariant_{forward}_gradients")
    },
    **{
        name: partial(channels_call, name, *arguments)
        for forward, arguments in _CHANNEL_NORMS.items()
        for name in (forward, f"{forward}_gradients")
    },
}
#: The sizes that no other operand constrains, as (operand, dimension).
FREE_SIZES = {
    "expand": {(0, 0), (0, 1)},
    "spread": {(0, 0)},
    "spread_temporarily": {(0, 0), (1, 0)},
    "eight_product": {(0, 0), (1, 0)},
    "stacked_product": {(0, 1), (1, 1)},
    **{name: {(0, 0)} for name in ("direct_product", "tiled_product", "layer_norm", "mod_relu")},
    **{name: {(0, 0)} for name in ("equivariant_gate", "equivariant_norm")},
    "tiled_convolution": {(0, 0), (0, 2), (0, 3), (1, 2), (1, 3)},
    "max_pool": {(0, dim) for dim in range(4)},
    **{name: {(0, 0), (0, 2)} for name in _CHANNEL_NORMS},
}
WRITTEN = {"adam_update": {0, 2, 3}, "run_filter": {0, 1, 2, 3}}
