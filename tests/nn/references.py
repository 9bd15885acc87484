"""Layers written out from their definitions, step by step."""

import itertools
import math

import torch
from torch.nn import functional as F

from tests import oracles as ref


def convolution(layer, x):
    """Sixteen calls of the real layer's own function."""
    spatial = len(layer.kernel_size)
    options = {
        "stride": layer.stride,
        "padding": layer.padding,
        "dilation": layer.dilation,
        "groups": layer.groups,
    }
    twin = getattr(torch.nn, f"Conv{'Transpose' * layer.transposed}{spatial}d")
    options |= (
        {"output_padding": layer.output_padding}
        if layer.transposed
        else {"padding_mode": layer.padding_mode}
    )
    real = twin(layer.in_channels, layer.out_channels, layer.kernel_size, bias=False, **options)
    y = ref.sixteen(
        lambda w, x: torch.func.functional_call(real, {"weight": w}, x), layer.weight, x
    )
    return y if layer.bias is None else y + layer.bias.view(-1, *[1] * spatial, 4)


def componentwise(function, x):
    return torch.stack([function(part) for part in x.unbind(-1)], -1)


def max_pool(x, windows, size=2):
    """By a search through every window."""
    out = x.new_empty(*x.shape[:2], *windows, 4)
    for place in itertools.product(*map(range, out.shape[:-1])):
        window = x[(*place[:2], *(slice(size * n, size * (n + 1)) for n in place[2:]))].reshape(
            -1, 4
        )
        out[place] = max(window, key=lambda q: q.norm())
    return out


def normalized(x, dims, eps=1e-5, centre=True):
    x = x - x.mean(dims, keepdim=True) if centre else x
    return x / (x.square().mean((*dims, -1), keepdim=True) + eps).sqrt()


def per_channel(x, y, layer):
    shape = (-1, *[1] * (x.ndim - 3))
    return y * layer.weight.view(*shape, 1) + layer.bias.view(*shape, 4)


def batch_norm(layer, x):
    if not layer.whiten:
        return per_channel(x, normalized(x, (0, *range(2, x.ndim - 1))), layer)
    channels = []
    for values, gain, bias in zip(x.unbind(1), layer.weight, layer.bias, strict=True):
        rows = values.reshape(-1, 4)
        factor = torch.linalg.cholesky(
            rows.T.cov(correction=0) + layer.eps * torch.eye(4, dtype=x.dtype)
        )
        channels.append((values - rows.mean(0)) @ (gain @ factor.inverse()).T + bias)
    return torch.stack(channels, 1)


def frozen_batch_norm(layer, x):
    centred, variance = x.movedim(1, -2) - layer.running_mean, layer.running_var
    if layer.whiten:
        factor = torch.linalg.cholesky(variance + layer.eps * torch.eye(4, dtype=x.dtype))
        scaled = torch.einsum("cij,...cj->...ci", layer.weight @ factor.inverse(), centred)
    else:
        scaled = centred * layer.weight / (variance[:, None] + layer.eps).sqrt()
    return (scaled + layer.bias).movedim(-2, 1)


def group_norm(layer, x):
    groups = [
        normalized(group, tuple(range(1, x.ndim - 1))) for group in x.chunk(layer.num_groups, 1)
    ]
    return per_channel(x, torch.cat(groups, 1), layer)


def layer_norm(layer, x):
    return normalized(x, (-2,)) * layer.weight + (0 if layer.bias is None else layer.bias)


def cell(module, suffix, x, state):
    def project(role, value):
        weight, bias = (
            getattr(module, f"{kind}_{role}{suffix}", None) for kind in ("weight", "bias")
        )
        return ref.linear(value, weight, bias).split(module.hidden_size, -2)

    a, b = project("ih", x), project("hh", state[0])
    if module.mode == "LSTM":
        c = (a[1] + b[1]).sigmoid() * state[1] + (a[0] + b[0]).sigmoid() * (a[2] + b[2]).tanh()
        h = (a[3] + b[3]).sigmoid() * c.tanh()
        return (project("hr", h)[0] if getattr(module, "proj_size", 0) else h), c
    if module.mode == "GRU":
        z = (a[1] + b[1]).sigmoid()
        return ((1 - z) * (a[2] + (a[0] + b[0]).sigmoid() * b[2]).tanh() + z * state[0],)
    return (getattr(torch, module.nonlinearity)(a[0] + b[0]),)


def zero_state(module, *leading):
    sizes = (getattr(module, "proj_size", 0) or module.hidden_size, module.hidden_size)
    return tuple(
        torch.zeros(*leading, size, 4).double() for size in sizes[: 1 + (module.mode == "LSTM")]
    )


def recurrent(module, x, state=None):
    """For input (L, batch, features, 4). The state is always a tuple."""
    directions = 1 + module.bidirectional
    state = state or zero_state(module, module.num_layers * directions, x.shape[1])
    finals = []
    for layer in range(module.num_layers):
        outputs = []
        for back in range(directions):
            now, steps = tuple(part[len(finals)] for part in state), [None] * len(x)
            for t in reversed(range(len(x))) if back else range(len(x)):
                now = cell(module, f"_l{layer}" + "_reverse" * back, x[t], now)
                steps[t] = now[0]
            outputs.append(torch.stack(steps))
            finals.append(now)
        x = torch.cat(outputs, -2)
    return x, tuple(torch.stack(parts) for parts in zip(*finals, strict=True))


def attend(q, k, v, forbidden=None):
    """One head of one sample: (L, E, 4), (S, E, 4) and (S, Ev, 4)."""
    scores = ref.mul(q[:, None], ref.conj(k))[..., 0].sum(-1) / math.sqrt(4 * q.shape[1])
    weights = (scores if forbidden is None else scores.masked_fill(forbidden, -math.inf)).softmax(
        -1
    )
    return (weights[..., None, None] * v).sum(1), weights


def attention(module, query, key, value, forbidden=None):
    """For (L, batch, E, 4), with ``forbidden`` (batch, L, S). Weights are per head."""
    packed = module.in_proj_weight
    weights = (
        packed.chunk(3)
        if packed is not None
        else [getattr(module, f"{n}_proj_weight") for n in "qkv"]
    )
    biases = [None] * 3 if module.in_proj_bias is None else module.in_proj_bias.chunk(3)
    outputs, attentions = [], []
    for n in range(query.shape[1]):
        q, k, v = (
            ref.linear(x[:, n], w, b)
            for x, w, b in zip((query, key, value), weights, biases, strict=True)
        )
        if module.bias_k is not None:
            k, v = torch.cat([k, module.bias_k[0]]), torch.cat([v, module.bias_v[0]])
        if module.add_zero_attn:
            k, v = torch.cat([k, 0 * k[:1]]), torch.cat([v, 0 * v[:1]])
        mask = None if forbidden is None else F.pad(forbidden[n], (0, len(k) - len(key)))
        heads = [
            attend(*head, mask)
            for head in zip(*(t.chunk(module.num_heads, 1) for t in (q, k, v)), strict=True)
        ]
        outputs.append(torch.cat([head[0] for head in heads], 1))
        attentions.append(torch.stack([head[1] for head in heads]))
    return ref.linear(
        torch.stack(outputs, 1), module.out_proj.weight, module.out_proj.bias
    ), torch.stack(attentions)


def encoder_layer(layer, x, forbidden=None, memory=None, hidden_memory=None):
    """With ``memory``, a decoder layer."""

    def feed_forward(x):
        hidden = layer.activation(ref.linear(x, layer.linear1.weight, layer.linear1.bias))
        return ref.linear(hidden, layer.linear2.weight, layer.linear2.bias)

    blocks = [lambda x: attention(layer.self_attn, x, x, x, forbidden)[0]]
    if memory is not None:
        blocks += [lambda x: attention(layer.multihead_attn, x, memory, memory, hidden_memory)[0]]
    for n, block in enumerate([*blocks, feed_forward], 1):
        norm = getattr(layer, f"norm{n}")
        x = x + block(layer_norm(norm, x)) if layer.norm_first else layer_norm(norm, x + block(x))
    return x


def stack(module, x, *arguments, **options):
    for layer in module.layers:
        x = encoder_layer(layer, x, *arguments, **options)
    return x if module.norm is None else layer_norm(module.norm, x)


def instance_norm(layer, x):
    return per_channel(x, normalized(x, tuple(range(2, x.ndim - 1))), layer)


def widely(x, weight, bias):
    terms = (ref.linear(ref.turned(x, mu), w) for mu, w in zip("1ijk", weight, strict=True))
    return sum(terms) + bias


def rotating(x, weight, bias):
    return ref.mul(weight, x.unsqueeze(-3), ref.conj(weight)).sum(-2) + bias


def mod_relu(x, bias):
    modulus = x.norm(dim=-1, keepdim=True)
    return (modulus + bias).relu() * x / modulus
