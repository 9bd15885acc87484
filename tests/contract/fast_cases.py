"""The contract's cases at sizes that take each algorithm and kernel.

Their oracles are in torch ops, so that gradients can be compared too.
"""

from dataclasses import replace
from functools import partial

import torch

from qtorch import nn
from tests import oracles as ref
from tests.contract import equivariant_cases
from tests.contract.layer_cases import function, layer, mod_relu, module_case
from tests.contract.op_cases import op
from tests.nn import references as layers
from tests.oracles import randn

REAL_FORM = {"kernel expand", "kernel fold"}
EXPAND_A, EXPAND_B = {"matmul expand_a"}, {"matmul expand_b", *REAL_FORM}
EIGHT = {"matmul eight", "kernel eight_product", "kernel eight_gradients"}
EIGHT_CONVOLUTIONS = {"convolution eight", "kernel spread_temporarily", "kernel gather"}
ONE_CONVOLUTION = {"convolution expand_weight", *REAL_FORM}
TILED = {"matmul tiled", "kernel tiled_product", "kernel tiled_gradients"}
# A layer holds this kernel's plan, and so skips the algorithm's own forward.
DIRECT = {"kernel direct_product", "kernel direct_gradients"}
TILED_CONVOLUTION = {
    "convolution tiled",
    "kernel tiled_convolution",
    "kernel tiled_convolution_gradients",
}


def taking(paths, case, processor="Arm"):
    return replace(case, name=f"{case.name}, at size", takes=frozenset(paths), processor=processor)


def fused(kernel, case):
    return taking({f"kernel {kernel}", f"kernel {kernel}_gradients"}, case)


def small(*shape):
    """Values whose long sums stay near 1, where the contract's sines are well conditioned."""
    return lambda: randn(*shape) / 16


def by_columns(rows, columns):
    return lambda: small(columns, rows, 4)().transpose(0, 1)


def products():
    yield taking({"kernel multiply"}, op("mul large", [(2**18, 4)] * 2, ref.mul))
    square = small(64, 64, 4)
    yield taking(EIGHT, op("linalg.matmul square", [square, square], ref.matmul))
    yield taking(
        {"matmul eight", "kernel spread", "kernel gather"},
        op("linalg.matmul batched", [small(2, 96, 96, 4)] * 2, ref.matmul),
    )
    yield taking(
        {"matmul expand_out", "matmul expand_b"},
        op("linalg.matmul long sums", [by_columns(3, 900), small(900, 3, 4)], ref.matmul),
    )
    yield taking(EIGHT, function("linear wide", [square, square, (64, 4)], ref.linear))
    tall = small(40, 19, 4)
    yield taking(TILED, op("linalg.matmul tiled", [tall, small(19, 47, 4)], ref.matmul), "Zen 5")
    few = op("linalg.matmul direct", [small(5, 7, 4), by_columns(7, 6)], ref.matmul)
    yield taking(DIRECT | {"matmul direct"}, few, "Zen 5")


def dense():
    def linear(module, x):
        return ref.linear(x, module.weight, module.bias)

    yield taking(EIGHT, layer("QLinear wide", [small(2, 32, 64, 4)], linear, 64, 60))
    yield taking(EXPAND_A, layer("QLinear few rows", [small(2, 64, 4)], linear, 64, 60))
    yield taking(EXPAND_B, layer("QLinear narrow", [small(30, 24, 4)], linear, 24, 25))
    yield taking(
        EXPAND_A | REAL_FORM,
        layer("QLinear pinned", [small(30, 24, 4)], linear, 24, 25, algorithm="expand_input"),
    )
    yield taking(TILED, layer("QLinear tiled", [small(2, 32, 30, 4)], linear, 30, 31), "Zen 5")
    yield taking(DIRECT, layer("QLinear direct", [small(2, 5, 7, 4)], linear, 7, 6), "Zen 5")
    yield taking(DIRECT, layer("QLinear direct, on rows", [small(5, 7, 4)], linear, 7, 6), "Zen 5")


def convolutions():
    for n, sides in {1: (40,), 2: (7, 6), 3: (4, 3, 4)}.items():
        for kind in (f"QConv{n}d", f"QConvTranspose{n}d"):
            arguments = [small(2, 16, *sides, 4)], layers.convolution, 16, 17, 2
            for algorithm, paths in (
                ("eight", EIGHT_CONVOLUTIONS),
                ("expand_weight", ONE_CONVOLUTION),
            ):
                yield taking(paths, layer(f"{kind} {algorithm}", *arguments, algorithm=algorithm))
        arguments = [small(2, 15, *sides, 4)], layers.convolution, 15, 14, 2
        case = layer(f"QConv{n}d tiled", *arguments, padding=1, algorithm="eight")
        yield taking(TILED_CONVOLUTION, case, "Zen 5")
    yield taking(
        EIGHT_CONVOLUTIONS,
        layer("QConv1d wide", [small(2, 128, 400, 4)], layers.convolution, 128, 128, 2),
    )


def sequences():
    for kind in ("RNN", "LSTM", "GRU"):
        yield taking(REAL_FORM, layer(f"Q{kind}", [small(2, 2, 48, 4)], layers.recurrent, 48, 11))
        yield taking(
            EXPAND_B,
            layer(
                f"Q{kind}Cell",
                [small(2, 32, 4)],
                lambda m, x: layers.cell(m, "", x, layers.zero_state(m, 2)),
                32,
                17 if kind == "RNN" else 6,
            ),
        )

    def attention(module, *inputs):
        output, weights = layers.attention(module, *inputs)
        return output, weights.mean(1)

    tokens = small(3, 2, 24, 4)
    yield taking(EXPAND_B, layer("QMultiheadAttention", [tokens] * 3, attention, 24, 2))
    yield taking(
        EXPAND_B,
        layer(
            "QTransformerEncoderLayer", [(3, 2, 14, 4)], layers.encoder_layer, 14, 2, 8, 0.0, "gelu"
        ),
    )


def _frozen_norm(whiten):
    norm = nn.QBatchNorm2d(6, whiten=whiten)
    norm(2 * torch.randn(2, 6, 2, 2, 4) + 1)
    return norm.eval()


def between_products():
    maps = [(3, 6, 6, 5, 4)]
    for name, kernel in (("", "batch_norm"), (" whitening", "whiten")):
        whiten = kernel == "whiten"
        options = {"track_running_stats": False, "whiten": whiten}
        yield fused(kernel, layer(f"QBatchNorm2d{name}", maps, layers.batch_norm, 6, **options))
        frozen = partial(_frozen_norm, whiten), maps, layers.frozen_batch_norm
        yield fused(f"{kernel}_by", module_case(f"nn.QBatchNorm2d{name} frozen", *frozen))
    yield fused("group_norm", layer("QGroupNorm", maps, layers.group_norm, 2, 6))
    yield fused("group_norm", layer("QInstanceNorm2d", maps, layers.instance_norm, 6, affine=True))
    yield fused("layer_norm", layer("QLayerNorm", [(30, 19, 4)], layers.layer_norm, 19))
    pooled = [(2, 3, 48, 32, 4)], lambda _, x: layers.max_pool(x, (6, 4), size=8)
    yield fused("max_pool", layer("QMaxPool2d", *pooled, 8))
    yield fused(
        "mod_relu", layer("QModReLU", [(220, 19, 4)], lambda m, x: mod_relu(x, m.bias), 19, -1.5)
    )


def equivariant():
    series, case = (3, 19, 23, 4), equivariant_cases.layer
    yield fused("equivariant_product", case("Product", series, equivariant_cases.product, 19))
    yield fused("equivariant_gate", case("Gate", series, equivariant_cases.gate, 19))
    norm = case("Norm", series, equivariant_cases.norm, 19, track_running_stats=False)
    yield fused("equivariant_norm", norm)


FAST = [*products(), *dense(), *convolutions(), *sequences(), *between_products(), *equivariant()]
