"""The equivariant layers and their classifier."""

from functools import partial

import torch
from torch.nn import functional as F

from tests import oracles as ref


def along_channels(values, x):
    """One real number a channel, to broadcast with one component of ``x``."""
    return values.reshape(-1, *[1] * (x.ndim - 3))


def mixed(real_op, module, x):
    bias = None if module.bias is None else module.bias[:, 0]
    w, *vector = x.unbind(-1)
    vector = [real_op(part, module.vector_weight[..., 0], None) for part in vector]
    return torch.stack([real_op(w, module.real_weight[..., 0], bias), *vector], -1)


linear = partial(mixed, F.linear)


def conv(module, x):
    sizes = module.in_channels, module.out_channels, module.kernel_size
    geometry = module.stride, module.padding, module.dilation, module.groups
    twin = torch.nn.Conv1d(*sizes, *geometry, padding_mode=module.padding_mode, device="meta")
    return mixed(twin._conv_forward, module, x)


def product(module, x):
    rows = x.movedim(1, -2)
    p, q = linear(module.left, rows), linear(module.right, rows)
    root = (16 + torch.cat([p, q], -1).square().sum(-1, keepdim=True)).sqrt()
    return x + (ref.mul(p, q) / root).movedim(-2, 1)


def length(module, x):
    return (x[..., 1:].square().sum(-1) + module.eps).sqrt()


def gate(module, x):
    weight, bias = along_channels(module.weight, x), along_channels(module.bias, x)
    score = (x[..., 0] + weight * length(module, x) + bias).unsqueeze(-1)
    return torch.cat([F.silu(score), score.sigmoid() * x[..., 1:]], -1)


def norm(module, x):
    measures = module.training or module.running_mean is None
    running = (None, None) if measures else (module.running_mean, module.running_var)
    affine = (None if t is None else t[:, 0] for t in (module.weight, module.bias))
    real = F.batch_norm(x[..., 0], *running, *affine, measures, eps=module.eps)
    power = x[..., 1:].transpose(0, 1).flatten(1).square().mean(1)
    gain = ((power if measures else module.running_power) + module.eps).rsqrt()
    gain = gain if module.vector_weight is None else gain * module.vector_weight[:, 0]
    return torch.cat([real[..., None], x[..., 1:] * along_channels(gain, x)[..., None]], -1)


def invariants(module, x):
    return torch.cat([x[..., 0], length(module, x)], 1)


def classifier(module, x):
    vectors = x[..., 1:]
    size = (vectors.var(2, correction=0, keepdim=True).sum(-1, keepdim=True) + 1e-8).sqrt()
    fluctuations = F.pad((vectors - vectors.mean(2, keepdim=True)) / size, (1, 0))
    x = torch.cat([x, fluctuations + size.log() * ref.unit("1")], 1)
    x = norm(module.stem[1], x)
    for block in module.blocks:
        for oracle, part in zip((conv, product, norm, gate), block, strict=True):
            x = oracle(part, x)
    features = invariants(module.invariants, x).mean(-1)
    return module.head(features)


def real_classifier(module, x):
    x = module.stem[1](x.transpose(2, 3).flatten(1, 2))
    for convolution, batch_norm, _ in module.blocks:
        x = F.silu(batch_norm(F.conv1d(x, convolution.weight, stride=2, padding=1)))
    return module.head(x.mean(-1))


ORACLES = {
    "nn.equivariant.Linear": linear,
    "nn.equivariant.Conv1d": conv,
    "nn.equivariant.Product": product,
    "nn.equivariant.Gate": gate,
    "nn.equivariant.Invariants": invariants,
    "nn.equivariant.Norm": norm,
    "models.EquivariantClassifier": classifier,
    "models.EquivariantClassifier twin": real_classifier,
}
