"""The layers, their functions and the models, most of them by ``tests/nn/references.py``."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from torch.nn import functional as F

from qtorch._cases.converted import ORIGINALS
from tests import oracles as ref
from tests.contract.oracles.ops import rotation
from tests.interop.references import real_state
from tests.models import references as models
from tests.nn import references as layers


def weighted(oracle):
    return lambda module, x: oracle(x, module.weight, module.bias)


def real_function(name, x):
    """torch's function of this name, for as many sides as the maps have."""
    return getattr(F, name.format(x.ndim - 3))


def by_twin(module, x):
    twin = getattr(torch.nn, type(module).__name__.removeprefix("Q"))
    return layers.componentwise(partial(twin.forward, module), x)


def by_function(name, x, *arguments):
    return layers.componentwise(lambda part: real_function(name, x)(part, *arguments), x)


def convolve(name, x, weight, bias):
    y = ref.sixteen(lambda w, part: real_function(name, x)(part, w), weight, x)
    return y + bias.view(-1, *[1] * (x.ndim - 3), 4)


def largest(name, x, *arguments):
    """The quaternions at the places that torch's pooling picks among the moduli."""
    _, places = real_function(name, x)(x.norm(dim=-1), *arguments, return_indices=True)
    return x.flatten(2, -2).take_along_dim(places.flatten(2)[..., None], 2).view(*places.shape, 4)


def spectral_norm(module, x):
    weight, v = module.parametrizations.weight.original, module.parametrizations.weight[0].v
    return ref.linear(x, weight * v.norm() / ref.matmul(weight, v).norm(), module.bias)


def unitary(module, x):
    return ref.linear(x, ref.gram_schmidt(module.parametrizations.weight.original), module.bias)


def given(norm):
    return lambda x, w, b: norm(SimpleNamespace(weight=w, bias=b, whiten=False, num_groups=2), x)


def batch_norm(module, x):
    return (layers.batch_norm if module.training else layers.frozen_batch_norm)(module, x)


def cell(module, x):
    return layers.cell(module, "", x, layers.zero_state(module, len(x)))


def attention(module, *inputs):
    output, weights = layers.attention(module, *inputs)
    return output, weights.mean(1)


def later(*shape):
    """The mask of causal attention."""
    return torch.ones(shape).triu(1).bool()


def attend(q, k, v, enable_gqa=False, is_causal=False):
    k, v = (t.repeat_interleave(q.shape[1] // t.shape[1], 1) for t in (k, v))
    forbidden = later(q.shape[2], k.shape[2]) if is_causal else None
    heads = zip(*(t.flatten(0, 1) for t in (q, k, v)), strict=True)
    return torch.stack([layers.attend(*head, forbidden)[0] for head in heads]).view_as(q)


def causal(module, x):
    return layers.encoder_layer(module, x, later(x.shape[1], len(x), len(x)))


def transformer(module, src, tgt):
    return layers.stack(module.decoder, tgt, memory=layers.stack(module.encoder, src))


def rotation_loss(p, q):
    return torch.tensor(np.mean(np.sin((rotation(p).inv() * rotation(q)).magnitude() / 2) ** 2))


LOSSES = {
    "MSE": lambda p, q: 4 * F.mse_loss(p, q),
    "L1": lambda p, q: (p - q).norm(dim=-1).mean(),
    "Rotation": rotation_loss,
}
RESIZING = "pad", "interpolate", "pixel_shuffle", "pixel_unshuffle"
NORMS = "batch_norm", "instance_norm", "group_norm", "layer_norm"
FUNCTIONS = {
    "linear": ref.linear,
    "widely_linear": layers.widely,
    "rotation_linear": layers.rotating,
    "embedding": lambda weight, indices: weight[indices],
    **{name: partial(convolve, name + "{}d") for name in ("conv", "conv_transpose")},
    **{name: partial(largest, name + "{}d") for name in ("max_pool", "adaptive_max_pool")},
    **{name: partial(by_function, name + "{}d") for name in ("avg_pool", "adaptive_avg_pool")},
    **{n: partial(by_function, n) for n in RESIZING},
    "dropout": lambda x: (2 * x, torch.ones(())),
    **{name: given(getattr(layers, name)) for name in NORMS},
    "rms_norm": lambda x, shape, eps: layers.normalized(x, (0, 1), eps, False),
    "scaled_dot_product_attention": attend,
    "scaled_dot_product_attention dropout": lambda q, *_: torch.ones_like(q),
    "mod_relu": lambda x, bias: layers.mod_relu(x, bias[:, None]),
    **{f"{name.lower()}_loss": loss for name, loss in LOSSES.items()},
}
COMPONENTWISE = """QAvgPool QAdaptiveAvgPool QZeroPad QReflectionPad QReplicationPad QCircularPad
    QUpsample QPixelShuffle QPixelUnshuffle QFlatten QDropout"""
MODULES = {
    "QLinear": weighted(ref.linear),
    "QWidelyLinear": weighted(layers.widely),
    "QRotationLinear": weighted(layers.rotating),
    "QEmbedding": lambda m, indices: m.weight[indices],
    "utils.spectral_norm": spectral_norm,
    "utils.unitary": unitary,
    **dict.fromkeys(["QConv", "QConvTranspose"], layers.convolution),
    "QMaxPool": lambda m, x: FUNCTIONS["max_pool"](x, m.kernel_size, m.stride, m.padding),
    "QAdaptiveMaxPool": lambda m, x: FUNCTIONS["adaptive_max_pool"](x, m.output_size),
    **dict.fromkeys(COMPONENTWISE.split(), by_twin),
    "QBatchNorm": batch_norm,
    "QInstanceNorm": layers.instance_norm,
    "QGroupNorm": layers.group_norm,
    "QLayerNorm": layers.layer_norm,
    "QRMSNorm": lambda m, x: layers.normalized(x, (-2,), m.eps, False) * m.weight,
    **dict.fromkeys(["QRNN", "QLSTM", "QGRU"], layers.recurrent),
    **dict.fromkeys(["QRNNCell", "QLSTMCell", "QGRUCell"], cell),
    "QMultiheadAttention": attention,
    "QTransformerEncoderLayer": layers.encoder_layer,
    "QTransformerEncoderLayer causal": causal,
    "QTransformerEncoder": layers.stack,
    "QTransformerDecoderLayer": lambda m, x, memory: layers.encoder_layer(m, x, memory=memory),
    "QTransformerDecoder": lambda m, x, memory: layers.stack(m, x, memory=memory),
    "QTransformer": transformer,
    "QModReLU": lambda m, x: layers.mod_relu(x, m.bias),
    **{f"Q{name}Loss": lambda _, p, q, loss=loss: loss(p, q) for name, loss in LOSSES.items()},
    "QFromReal": lambda _, x: x.unflatten(-1, (-1, 4)),
    "QToReal": lambda _, x: torch.cat(x.unbind(-1), 1),
    "QModulus": lambda _, x: x.norm(dim=-1),
    "QFromRGB": lambda _, x: torch.stack([0 * x[0], *x], -1)[None],
    "QToRGB": lambda _, q: torch.cat(q.unbind(-1)[1:]),
}
MODELS = {
    "QMLP": models.mlp,
    "QResNet": partial(models.resnet, activation=torch.tanh),
    "QAutoencoder": models.autoencoder,
    "QLanguageModel": models.language_model,
    "QuatE": lambda m, triples: models.graph_scores(m)[0][triples.unbind(-1)],
    "QuatE loss": lambda m, triples: models.graph_loss(m, triples, triples[:, 0]),
    "QuatE heads of ComplEx": lambda m, t: models.graph_scores(m)[1][:, t[:, 1], t[:, 2]].T,
}


def by_original(build, module, *inputs):
    return torch.func.functional_call(build(), real_state(module), inputs)


ORACLES = {
    **{f"nn.functional.{name}": oracle for name, oracle in FUNCTIONS.items()},
    **{f"nn.{name}": oracle for name, oracle in MODULES.items()},
    **{f"models.{name}": oracle for name, oracle in MODELS.items()},
    **{f"interop.to_quaternion {n}": partial(by_original, kind) for n, kind in ORIGINALS.items()},
}
