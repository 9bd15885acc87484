"""The samples that the fast ops declare. Their norms have eps = 0.1."""

from types import SimpleNamespace

import torch
from torch.nn import functional as F

from qtorch._core.eight import PLANES
from qtorch._core.table import B_TIMES_A
from tests import oracles as ref
from tests.contract.oracles import equivariant
from tests.contract.oracles.layers import largest
from tests.contract.oracles.learners import adam
from tests.filters.reference import regressors
from tests.nn import references as layers
from tests.oracles import T


def there_and_back(q, bias):
    tables = PLANES[B_TIMES_A]
    return q @ tables.a.like(q).T @ tables.result.like(q) + bias


def fold(real):
    zero = real.new_zeros(len(real) // 4, real.shape[1] // 4, 4)
    return torch.autograd.functional.vjp(ref.real_form, zero, real)[1]


def widely_linear_form(weight):
    units = torch.eye(4 * weight.shape[2]).double().unflatten(1, (-1, 4))
    return layers.widely(units, weight, 0).flatten(1).T


def convolution(x, weight, bias):
    return ref.sixteen(lambda w, x: F.conv2d(x, w, padding=(1, 0)), weight, x) + bias[:, None, None]


def normalized(x, dims, weight, bias, groups=1):
    """Over these dimensions of ``(batch, groups, channels, H, W, 4)``."""
    y = layers.normalized(x.unflatten(1, (groups, -1)), dims, 0.1).flatten(1, 2)
    return y * weight[:, None, None] + bias[:, None, None]


def by_statistics(x, weight, bias, mean, variance, whiten=False):
    if whiten:  # with a jitter of 0.01
        variance = variance + 0.01 * torch.einsum("cii->c", variance)[:, None, None] * torch.eye(4)
    state = {"weight": weight, "bias": bias, "running_mean": mean, "running_var": variance}
    return layers.frozen_batch_norm(SimpleNamespace(eps=0.1, whiten=whiten, **state), x)


def whitened(x, weight, bias):
    samples = x.transpose(0, 1).flatten(1, -2)
    return whitened_by(x, weight, bias, samples.mean(1), samples - samples.mean(1, True))


def whitened_by(x, weight, bias, mean, samples):
    return by_statistics(x, weight, bias, mean, samples.mT @ samples / samples.shape[1], True)


def tracked(kept_mean, kept_variance, mean, variance):
    """With a momentum of 0.25, after three samples."""
    kept, seen = torch.column_stack([kept_mean, kept_variance]), [mean, 1.5 * variance]
    return 0.75 * kept + 0.25 * torch.column_stack(seen)


def equivariant_gate(parts, weight, bias):
    return equivariant.gate(SimpleNamespace(weight=weight, bias=bias, eps=0.1), parts.mT).mT


def equivariant_norm(parts, gain, shift):
    real, vectors = parts[:, :1] - parts[:, :1].mean(0), parts[:, 1:]
    scaled = [part / (part.square().mean((0, 1)) + 0.1).sqrt() for part in (real, vectors)]
    return torch.cat(scaled, 1) * gain + shift


def equivariant_product(x, p, q):
    return x + ref.mul(p.mT, q.mT).mT / ((p * p + q * q).sum(1, True) + 0.25).sqrt()


def lms(x, d, weights):
    """Widely linear, with an automatic step, a leak of 0.1, one skipped target and small others."""
    outputs = torch.zeros_like(d)
    for stream, start in enumerate(weights):
        w, level, ceiling = start.transpose(0, 1).flatten(1, 3) / 8, 0, torch.tensor(2**-7)
        for t, u in enumerate(T(regressors(x[stream], start.shape[-2], True))):
            outputs[stream, t] = y = ref.mul(w, u).sum(1)
            if (stream, t) != (0, 2):
                size, target = y.square().sum(1, True), d[stream, t] / 16
                outputs[stream, t] *= (4 * ceiling / size).clamp(max=1)
                ceiling = target.square().sum(1, True).maximum(ceiling)
                kept, level = (4 * ceiling / size).clamp(max=1), max(level, u.square().sum())
                update = ref.mul((target - kept * y)[:, None], ref.conj(u))
                w = 0.999 * kept[..., None] * w + 0.25 / level * update
    return outputs


SAMPLES = {
    "the Hamilton product": ref.mul,
    "the eight products": there_and_back,
    "the real form": ref.real_form,
    "the real form's gradient": fold,
    "widely linear and rotation weights": widely_linear_form,
    **dict.fromkeys(["few rows", "tiled product", "product of planes"], ref.linear),
    "stacked product": lambda a, b: ref.matmul(a, b.transpose(1, 2)),
    **dict.fromkeys(["convolution of planes", "tiled convolution"], convolution),
    "batch norm": lambda x, *affine: normalized(x, (0, 3, 4), *affine),
    "batch norm by given statistics": lambda *given: by_statistics(*given[:-1], given[-1].exp()),
    "whitening": whitened,
    "whitening by given statistics": whitened_by,
    "running statistics": tracked,
    "group norm": lambda x, *affine: normalized(x, (2, 3, 4), *affine, groups=2),
    "layer and RMS norm": lambda x, gain, bias: layers.normalized(x, (-2,), 0.1) * gain + bias,
    "max pooling": lambda x: largest("max_pool2d", x, 3, 2, 1),
    "modReLU": lambda x, bias: layers.mod_relu(x, -2 * bias.abs()),
    "equivariant gate": equivariant_gate,
    "equivariant norm": equivariant_norm,
    "equivariant product": equivariant_product,
    "QLMS": lms,
    "Adam": lambda start, gradients: start + adam(gradients),
}
ORACLES = {f"kernels: {name}": oracle for name, oracle in SAMPLES.items()}
