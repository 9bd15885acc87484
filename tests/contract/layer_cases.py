"""The contract's cases for the layers and their functional forms."""

import re
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from torch.nn import functional as F

from qtorch import nn
from tests import oracles as ref
from tests.contract.cases import Case
from tests.contract.op_cases import op, rotation
from tests.nn import references as layers

STATEFUL = {"vmap": "it updates its running statistics in place, as torch's does"}
REAL_INPUT = {"refusal of a shape": "it takes indices or images"}
STRIDED = {"named sizes": "after a stride, torch cannot prove the order of our strides for a range"}
MAPS = {1: (2, 2, 4, 4), 2: (2, 2, 4, 2, 4), 3: (2, 2, 2, 4, 2, 4)}

#: By a pattern of the name, the inputs' dimensions that are free. Otherwise the first is.
FREE_DIMENSIONS = {
    r"1d tracking": (0,),
    r"PixelUnshuffle": (0,),
    r"1d|GroupNorm": (0, 2),
    r"2d|Upsample|Flatten|Pixel": (0, 2, 3),
    r"3d": (0, 2, 3, 4),
    r"Q(RNN|LSTM|GRU)\b|Attention|Transformer": (0, 1),
    r"RGB": (1, 2),
}


def layer(name, inputs, oracle, *args, exempt=None, **kwargs):
    build = partial(getattr(nn, name.split()[0]), *args, **kwargs)
    return module_case(f"nn.{name}", build, inputs, oracle, exempt)


def module_case(name, build, inputs, oracle, exempt=None):
    free = next((dims for family, dims in FREE_DIMENSIONS.items() if re.search(family, name)), (0,))
    return Case(name, build, inputs, oracle, module=True, exempt=exempt or {}, free=free)


def function(name, *arguments, **options):
    return op(f"nn.functional.{name}", *arguments, **options)


def twins(module, name, inputs, oracle, *args, **options):
    """A layer without parameters, and its function."""
    yield layer(module, inputs, lambda _, *x: oracle(*x), *args, **options)
    yield function(name, inputs, oracle, lambda f, *x: f(*x, *args), **options)


def widely(x, weight, bias):
    return (
        sum(ref.linear(ref.turned(x, mu), w) for mu, w in zip("1ijk", weight, strict=True)) + bias
    )


def rotating(x, weight, bias):
    return ref.mul(weight, x.unsqueeze(-3), ref.conj(weight)).sum(-2) + bias


def dense():
    rows = (2, 3, 4)
    for algorithm in ("auto", "eight", "expand_input", "expand_weight"):
        yield layer(
            f"QLinear {algorithm}",
            [rows],
            lambda m, x: ref.linear(x, m.weight, m.bias),
            3,
            4,
            algorithm=algorithm,
        )
    yield layer("QWidelyLinear", [rows], lambda m, x: widely(x, m.weight, m.bias), 3, 4)
    yield layer("QRotationLinear", [rows], lambda m, x: rotating(x, m.weight, m.bias), 3, 1)
    yield function("linear", [(2, *rows), (1, 3, 4), (1, 4)], ref.linear)
    yield function("widely_linear", [rows, (4, 1, 3, 4), (1, 4)], widely)
    yield function("rotation_linear", [rows, (4, 3, 4), (4, 4)], rotating)
    indices = [lambda: torch.randint(4, (2, 3))]
    yield layer("QEmbedding", indices, lambda m, i: m.weight[i], 4, 3, exempt=REAL_INPUT)
    yield function("embedding", [(4, 3, 4), *indices], lambda w, i: w[i], lambda f, w, i: f(i, w))


def convolutions():
    for n, shape in MAPS.items():
        for kind, name in (("Conv", f"conv{n}d"), ("ConvTranspose", f"conv_transpose{n}d")):
            for algorithm in ("expand_weight", "eight"):
                yield layer(
                    f"Q{kind}{n}d {algorithm}",
                    [shape],
                    layers.convolution,
                    2,
                    3,
                    2,
                    2,
                    algorithm=algorithm,
                    exempt=STRIDED if (kind, algorithm) == ("Conv", "eight") else None,
                )
            oracle = partial(
                lambda real, x, w: ref.sixteen(lambda w, x: real(x, w), w, x), getattr(F, name)
            )
            yield function(name, [shape, (2, 2, *[2] * n, 4)], oracle)


def padded_convolutions():
    for options in ({"padding": "same"}, {"padding": 1, "padding_mode": "reflect"}):
        name = f"QConv1d {options.get('padding_mode', 'same')}"
        yield layer(name, [MAPS[1]], layers.convolution, 2, 3, 2, **options)


def pooling():
    for n, shape in MAPS.items():
        halved = [size // 2 for size in shape[2:-1]]
        largest = partial(layers.max_pool, windows=halved)
        mean = partial(layers.componentwise, partial(getattr(F, f"avg_pool{n}d"), kernel_size=2))
        no_half = {"exempt": {"half": "torch has none on a CPU"}} if n == 3 else {}
        yield from twins(f"QMaxPool{n}d", f"max_pool{n}d", [shape], largest, 2)
        yield from twins(
            f"QAdaptiveMaxPool{n}d", f"adaptive_max_pool{n}d", [shape], largest, halved
        )
        yield from twins(f"QAvgPool{n}d", f"avg_pool{n}d", [shape], mean, 2, **no_half)
        yield from twins(
            f"QAdaptiveAvgPool{n}d", f"adaptive_avg_pool{n}d", [shape], mean, halved, **no_half
        )
        # Dropping is random, so here the dropouts are held to their case of p = 0.
        yield from twins(f"QDropout{n}d", f"dropout{n}d", [shape], lambda x: x, 0.0)
    yield from twins("QDropout", "dropout", [(3, 4)], lambda x: x, 0.0)
    resize = partial(layers.componentwise, partial(F.interpolate, size=(5, 3), mode="bilinear"))
    yield from twins("QUpsample", "interpolate", [MAPS[2]], resize, (5, 3), None, "bilinear")
    yield layer("QFlatten", [MAPS[2]], lambda _, x: x.reshape(2, 16, 4))


def rearrangements():
    modes = {"Zero": "constant", "Reflection": "reflect"}
    for kind, mode in (modes | {"Replication": "replicate", "Circular": "circular"}).items():
        for n, shape in MAPS.items():
            margins = (1, 0, 1, 1, 0, 1)[: 2 * n]
            padded = partial(layers.componentwise, partial(F.pad, pad=margins, mode=mode))
            yield layer(f"Q{kind}Pad{n}d", [shape], lambda _, x, f=padded: f(x), margins)
    padded = partial(layers.componentwise, partial(F.pad, pad=(1, 2, -1, 0)))
    yield function("pad", [(3, 2, 4)], padded, lambda f, x: f(x, (1, 2, -1, 0)))
    for name, shape in (("shuffle", (2, 8, 2, 3, 4)), ("unshuffle", (2, 2, 4, 6, 4))):
        moved = partial(layers.componentwise, lambda x, n=name: getattr(F, f"pixel_{n}")(x, 2))
        yield from twins(f"QPixel{name.title()}", f"pixel_{name}", [shape], moved, 2)


def norms():
    for n, shape in MAPS.items():
        yield layer(f"QInstanceNorm{n}d", [shape], layers.instance_norm, 2, affine=True)
    options = {"affine": True, "track_running_stats": True, "exempt": STATEFUL}
    yield layer("QInstanceNorm1d tracking", [MAPS[1]], layers.instance_norm, 2, **options)
    for n, shape in MAPS.items():
        yield layer(f"QBatchNorm{n}d", [shape], layers.batch_norm, 2, track_running_stats=False)
    yield layer("QBatchNorm1d tracking", [(5, 2, 4)], layers.batch_norm, 2, exempt=STATEFUL)
    yield layer(
        "QBatchNorm2d whitening",
        [MAPS[2]],
        layers.batch_norm,
        2,
        track_running_stats=False,
        whiten=True,
    )
    yield layer("QLayerNorm", [(2, 3, 4)], layers.layer_norm, 3)
    yield layer(
        "QRMSNorm",
        [(2, 3, 4)],
        lambda m, x: layers.normalized(x, (-2,), 1e-3, False) * m.weight,
        3,
        1e-3,
    )
    yield layer("QGroupNorm", [(3, 4, 3, 4)], layers.group_norm, 2, 4)
    affine = [(3, 4, 4), (4, 1), (4, 4)]

    def given(reference):
        return lambda x, w, b: reference(
            SimpleNamespace(weight=w, bias=b, whiten=False, num_groups=2), x
        )

    yield function(
        "batch_norm",
        affine,
        given(layers.batch_norm),
        lambda f, x, w, b: f(x, None, None, w, b, True),
    )
    yield function(
        "layer_norm", affine, given(layers.layer_norm), lambda f, x, w, b: f(x, (4,), w, b)
    )
    yield function("group_norm", affine, given(layers.group_norm), lambda f, x, w, b: f(x, 2, w, b))
    yield function(
        "instance_norm",
        [(3, 4, 3, 4), *affine[1:]],
        given(layers.instance_norm),
        lambda f, x, w, b: f(x, None, None, w, b),
    )
    yield function(
        "rms_norm",
        affine[:1],
        lambda x: layers.normalized(x, (0, 1), 0, False),
        lambda f, x: f(x, (3, 4), eps=0.0),
    )


class Causal(nn.QTransformerEncoderLayer):
    def __init__(self, device=None):
        super().__init__(2, 2, 3, 0.0, "gelu", device=device)

    def forward(self, src):
        return super().forward(src, is_causal=True)


def causal(module, x):
    length, batch = x.shape[:2]
    return layers.encoder_layer(module, x, torch.ones(batch, length, length).triu(1).bool())


def sequences():
    for kind in ("RNN", "LSTM", "GRU"):
        yield layer(f"Q{kind}", [(3, 2, 1, 4)], layers.recurrent, 1, 3, bidirectional=True)
        yield layer(
            f"Q{kind}Cell",
            [(2, 3, 4)],
            lambda m, x: layers.cell(m, "", x, layers.zero_state(m, 2)),
            3,
            1,
        )

    def attention(module, *inputs):
        output, weights = layers.attention(module, *inputs)
        return output, weights.mean(1)

    def attend(*inputs):
        return torch.stack(
            [layers.attend(*head)[0] for head in zip(*(x[0] for x in inputs), strict=True)]
        )[None]

    def encoder():
        return nn.QTransformerEncoder(
            nn.QTransformerEncoderLayer(2, 1, 3, 0.0, "gelu", norm_first=True), 2
        )

    tokens = (3, 2, 2, 4)
    yield layer("QMultiheadAttention", [(1, 2, 2, 4), tokens, tokens], attention, 2, 2)
    yield function(
        "scaled_dot_product_attention", [(1, 2, 4, 2, 4), (1, 2, 3, 2, 4), (1, 2, 3, 2, 4)], attend
    )
    yield layer("QTransformerEncoderLayer", [tokens], layers.encoder_layer, 2, 2, 3, 0.0, "gelu")
    yield module_case("nn.QTransformerEncoder", encoder, [tokens], layers.stack)
    yield module_case("nn.QTransformerEncoderLayer causal", Causal, [tokens], causal)
    yield function(
        "scaled_dot_product_attention grouped",
        [(1, 4, 2, 2, 4), (1, 2, 3, 2, 4), (1, 2, 3, 2, 4)],
        lambda q, k, v: attend(q, k[:, [0, 0, 1, 1]], v[:, [0, 0, 1, 1]]),
        lambda f, *x: f(*x, enable_gqa=True),
    )


def decoders():
    def decoder():
        return nn.QTransformerDecoder(
            nn.QTransformerDecoderLayer(2, 1, 3, 0.0, "gelu", norm_first=True), 2
        )

    def transformer(module, src, tgt):
        return layers.stack(module.decoder, tgt, memory=layers.stack(module.encoder, src))

    def decoded(reference):
        return lambda module, x, memory: reference(module, x, memory=memory)

    pair, options = [(3, 2, 2, 4), (4, 2, 2, 4)], (3, 0.0, "gelu")
    yield layer("QTransformerDecoderLayer", pair, decoded(layers.encoder_layer), 2, 2, *options)
    yield module_case("nn.QTransformerDecoder", decoder, pair, decoded(layers.stack))
    yield layer("QTransformer", pair, transformer, 2, 2, 1, 1, *options)


def reparametrized():
    def normalized(module, x):
        weight, v = module.parametrizations.weight.original, module.parametrizations.weight[0].v
        return ref.linear(x, weight * v.norm() / ref.matmul(weight, v).norm(), module.bias)

    def unitary(module, x):
        columns = ref.gram_schmidt(module.parametrizations.weight.original)
        return ref.linear(x, columns, module.bias)

    def dense(tool, device=None):
        # In training, spectral_norm moves its vector on every call: see tests/nn/test_utils.py.
        return tool(nn.QLinear(3, 4, device=device)).eval()

    rows, utils = [(2, 3, 4)], nn.utils
    yield module_case(
        "nn.utils.spectral_norm", partial(dense, utils.spectral_norm), rows, normalized
    )
    yield module_case("nn.utils.unitary", partial(dense, utils.unitary), rows, unitary)


def mod_relu(x, bias):
    modulus = x.norm(dim=-1, keepdim=True)
    return (modulus + bias).relu() * x / modulus


def half_angle_loss(p, q):
    return torch.tensor(np.mean(np.sin((rotation(p).inv() * rotation(q)).magnitude() / 2) ** 2))


def others():
    pair = [(3, 4)] * 2
    yield layer("QModReLU", [(4, 3, 4)], lambda m, x: mod_relu(x, m.bias), 3, -1.5)
    yield function("mod_relu", [(4, 3, 4), (3,)], lambda x, b: mod_relu(x, b[:, None]))
    yield from twins("QMSELoss", "mse_loss", pair, lambda a, b: 4 * F.mse_loss(a, b))
    yield from twins("QL1Loss", "l1_loss", pair, lambda a, b: (a - b).norm(dim=-1).mean())
    yield from twins("QRotationLoss", "rotation_loss", pair, half_angle_loss)
    yield layer("QFromReal", [(2, 12)], lambda _, x: x.view(2, 3, 4))
    yield layer("QToReal", [(2, 3, 1, 4)], lambda _, x: torch.cat(x.unbind(-1), 1), 1, "blocks")
    yield layer("QModulus", pair[:1], lambda _, x: x.norm(dim=-1))
    yield layer(
        "QFromRGB",
        [(3, 1, 2)],
        lambda _, x: torch.stack([0 * x[0], *x], -1)[None],
        exempt=REAL_INPUT,
    )
    yield layer("QToRGB", [(1, 3, 2, 4)], lambda _, q: torch.cat(q.unbind(-1)[1:]))


LAYERS = [*dense(), *convolutions(), *pooling(), *norms(), *sequences(), *others()]
LAYERS += [*padded_convolutions(), *reparametrized(), *rearrangements(), *decoders()]
