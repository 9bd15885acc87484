"""Layer norm, max pooling and modReLU at sizes that take their kernels."""

from dataclasses import replace

from tests.contract.layer_cases import layer, mod_relu
from tests.nn import references


def fused(kernel, case):
    takes = frozenset({f"kernel {kernel}", f"kernel {kernel}_gradients"})
    return replace(case, name=f"{case.name}, at size", takes=takes)


def max_pool(_, x):
    return references.max_pool(x, (6, 4), size=8)


FAST = [
    fused("layer_norm", layer("QLayerNorm", [(30, 19, 4)], references.layer_norm, 19)),
    fused("max_pool", layer("QMaxPool2d", [(2, 3, 48, 32, 4)], max_pool, 8)),
    fused(
        "mod_relu", layer("QModReLU", [(220, 19, 4)], lambda m, x: mod_relu(x, m.bias), 19, -1.5)
    ),
]
