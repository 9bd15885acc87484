"""Dense layers, embeddings and convolutions, by each algorithm."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from qtorch import nn
from qtorch._cases.case import MAPS, Case, channels_last, fused, indices, layer, op, sided, small

REAL_FORM = {"kernel expand", "kernel fold"}
EXPAND_A, EXPAND_B = {"matmul expand_a"}, {"matmul expand_b", *REAL_FORM}
EIGHT = {"matmul eight", "kernel eight_product", "kernel eight_gradients"}
TILED = {"matmul tiled", "kernel tiled_product", "kernel tiled_gradients"}
# A layer holds this kernel's plan, and so skips the algorithm's own forward.
DIRECT = {"kernel direct_product", "kernel direct_gradients"}
_CONVOLUTIONS = {
    "eight": {"convolution eight", "kernel spread_temporarily", "kernel gather"},
    "expand_weight": {"convolution expand_weight", *REAL_FORM},
}
_TILED_CONVOLUTION = {"convolution tiled", *fused("tiled_convolution")}

_ROWS = (2, 3, 4)
_STRIDED = {"named sizes": "after a stride, torch cannot order our strides over a range"}


def rows() -> Iterator[Case]:
    yield from _dense()
    yield from _convolutions()


def _dense() -> Iterator[Case]:
    for algorithm in ("auto", "eight", "expand_input", "expand_weight"):
        yield layer(f"nn.QLinear {algorithm}", [_ROWS], 3, 4, algorithm=algorithm)
    yield op("nn.functional.linear", [(2, *_ROWS), (1, 3, 4), (1, 4)])
    yield layer("nn.QWidelyLinear", [_ROWS], 3, 4)
    yield layer("nn.QRotationLinear", [_ROWS], 3, 1)
    for name, weight in (("Widely", small(4, 33, 19, 4)), ("Rotation", small(33, 19, 4))):
        title, like = f"nn.functional.{name.lower()}_linear", f"nn.Q{name}Linear"
        yield op(title, [(37, 19, 4), weight, (33, 4)], like=like)
    yield layer("nn.QEmbedding", [indices(4, 2, 3)], 4, 3, exempt={"refusals": "it takes indices"})
    table = [(4, 3, 4), indices(4, 2, 3)]
    yield op("nn.functional.embedding", table, call=lambda f, w, i: f(i, w), like="nn.QEmbedding")
    for name in ("spectral_norm", "unitary"):
        # In training, spectral_norm moves its vector on every call.
        yield layer(f"nn.utils.{name}", [_ROWS], build=lambda tool: tool(nn.QLinear(3, 4)).eval())

    def linear(variant: str, rows: tuple[int, ...], width: int, outputs: int, **row: Any) -> Case:
        return layer(f"nn.QLinear {variant}", [small(*rows, width, 4)], width, outputs, **row)

    yield linear("wide", (2, 32), 64, 60, takes=EIGHT)
    yield linear("wider", (300,), 256, 260, takes=EIGHT, like="nn.QLinear wide")
    yield linear("few rows", (2,), 64, 60, takes=EXPAND_A)
    yield linear("narrow", (30,), 24, 25, takes=EXPAND_B)
    yield linear("pinned", (30,), 24, 25, algorithm="expand_input", takes=EXPAND_A | REAL_FORM)
    yield linear("tiled", (2, 32), 30, 31, takes=TILED, processor="Zen 5")
    yield linear("direct", (2, 5), 7, 6, takes=DIRECT, processor="Zen 5")
    yield linear("direct, on rows", (5,), 7, 6, takes=DIRECT, processor="Zen 5")


def _convolutions() -> Iterator[Case]:
    for n, sides in {1: (40,), 2: (7, 6), 3: (4, 3, 4)}.items():
        for kind, function in (("nn.QConv", "conv"), ("nn.QConvTranspose", "conv_transpose")):
            for algorithm, paths in _CONVOLUTIONS.items():
                name, made = f"{kind}{{}}d {algorithm}", partial(layer, algorithm=algorithm)
                row = sided(name, n)
                if function == "conv":  # each number of sides has a plan of its own
                    row |= {"like": None, "exempt": _STRIDED if algorithm == "eight" else {}}
                yield made(name.format(n), [MAPS[n]], 2, 3, 2, 2, **row)
                name, maps = f"{name}, at size", [small(2, 16, *sides, 4)]
                yield made(name.format(n), maps, 16, 17, 2, takes=paths, **sided(name, n))
            name, weights = f"nn.functional.{function}{{}}d", [(2, 2, *[2] * n, 4), (2, 4)]
            yield op(name.format(n), [MAPS[n], *weights], **sided(name, n))
        name, maps = "nn.QConv{}d tiled", [small(2, 15, *sides, 4)]
        row = {"takes": _TILED_CONVOLUTION, "processor": "Zen 5", **sided(name, n)}
        yield layer(name.format(n), maps, 15, 14, 2, padding=1, algorithm="eight", **row)
    series, row = [MAPS[1]], {"free": (0, 2)}
    yield layer("nn.QConv1d same", series, 2, 3, 2, padding="same", **row)
    yield layer("nn.QConv1d reflect", series, 2, 3, 2, padding=1, padding_mode="reflect", **row)
    row = {"free": (0, 2, 3), "like": "nn.QConv2d expand_weight"}
    yield layer("nn.QConv2d grouped", [channels_last], 6, 8, 3, 2, groups=2, **row)
    row = {"takes": _CONVOLUTIONS["eight"], "like": "nn.QConv2d eight, at size"}
    yield layer("nn.QConv1d wide", [small(2, 128, 400, 4)], 128, 128, 2, **row)
