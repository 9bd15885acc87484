"""Second derivatives through fused attention kernels, which have none of their own."""

import math

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from qtorch import nn
from qtorch._ops import attention
from tests.oracles import close, randn, relative_error


def definition(query, key, value, survivors=1.0, p=0.0):
    query, key, flat = (t.double().flatten(-2) for t in (query, key, value))
    weights = (query @ key.mT / math.sqrt(query.shape[-1])).softmax(-1)
    return (weights * survivors / (1 - p) @ flat).unflatten(-1, value.shape[-2:])


def derivatives(output, operands):
    """The gradient of a loss, and that of a penalty on the gradient."""
    first = torch.autograd.grad(output.double().sin().sum(), operands, create_graph=True)
    second = torch.autograd.grad(sum(g.double().square().sum() for g in first), operands)
    return [*first, *second]


class Fused(torch.autograd.Function):
    """Stands in for cuDNN's kernel, which answers a missing gradient with stale memory.

    Like it, it needs every gradient in one layout.
    """

    @staticmethod
    def forward(ctx, survivors, p, *operands):
        ctx.set_materialize_grads(False)
        ctx.leaves = [t.detach().requires_grad_() for t in operands]
        with torch.enable_grad():
            quaternions = (t.unflatten(-1, (-1, 4)) for t in ctx.leaves)
            ctx.output = definition(*quaternions, survivors, p).flatten(-2)
        return ctx.output.detach().transpose(1, 2).contiguous().transpose(1, 2).clone()

    @staticmethod
    def backward(ctx, g):
        if g is None:
            return None, None, *(torch.full_like(t, 1e3) for t in ctx.leaves)
        assert g.transpose(1, 2).is_contiguous()
        return None, None, *torch.autograd.grad(ctx.output, ctx.leaves, g, retain_graph=True)


@pytest.mark.parametrize("p", [0.0, 0.4])
def test_a_kernel_with_a_hidden_mask_and_no_second_derivative(p, monkeypatch):
    survivors = (torch.rand(2, 3, 7, 5) >= p).double()

    def attend(*operands, **options):
        if torch.backends.cuda.cudnn_sdp_enabled():
            return Fused.apply(survivors, options["dropout_p"], *operands)
        return torch.nn.functional.scaled_dot_product_attention(*operands, **options)

    monkeypatch.setattr(attention, "_attend", attend)
    monkeypatch.setattr(attention, "_may_be_fused", lambda *_: True)
    operands = [randn(2, 3, *sizes, 4).requires_grad_() for sizes in ((7, 2), (5, 2), (5, 1))]
    output = nn.functional.scaled_dot_product_attention(*operands, dropout_p=p)
    expected = definition(*operands, survivors, p)
    close(derivatives(output, operands), derivatives(expected, operands))


@pytest.mark.cuda
@pytest.mark.parametrize("p", [0.0, 0.25])
@pytest.mark.parametrize(
    ("kernel", "dtype"),
    [
        ("CUDNN_ATTENTION", torch.bfloat16),
        ("CUDNN_ATTENTION", torch.float16),
        ("FLASH_ATTENTION", torch.bfloat16),
        ("EFFICIENT_ATTENTION", torch.float16),
        ("EFFICIENT_ATTENTION", torch.float32),
    ],
    ids=str,
)
def test_each_of_cudas_kernels(kernel, dtype, p):
    def attend(*operands):
        torch.manual_seed(1)
        with sdpa_kernel(getattr(SDPBackend, kernel)):
            return nn.functional.scaled_dot_product_attention(*operands, dropout_p=p)

    query, key, value = (torch.randn(2, 3, n, 16, 4).to("cuda", dtype) for n in (160, 64, 64))
    # After the same seed, the identity for values shows the mask in the forward pass.
    identity = torch.eye(64).to(value).view(64, 16, 4).expand_as(value).contiguous()
    operands = [t.requires_grad_() for t in (query, key, value)]
    survivors = attend(query, key, identity).flatten(-2) != 0
    assert survivors.double().mean().item() == pytest.approx(1 - p, abs=0.02)
    expected = derivatives(definition(*operands, survivors, p), operands)
    for got, wanted in zip(derivatives(attend(*operands), operands), expected, strict=True):
        assert relative_error(got, wanted) < 20 * torch.finfo(dtype).eps


@pytest.mark.parametrize("half", [False, True])
def test_an_encoder_with_its_default_dropout_takes_a_gradient_penalty(half, device):
    layer = nn.QTransformerEncoderLayer(32, 2, 16, batch_first=True, device=device)
    x = torch.randn(2, 72, 32, 4, device=device, requires_grad=True)
    with torch.autocast(device, torch.bfloat16, enabled=half):
        loss = layer(x, is_causal=True).sin().sum()
    (plain,) = torch.autograd.grad(loss, x, retain_graph=True)
    (gradient,) = torch.autograd.grad(loss, x, create_graph=True)
    assert relative_error(gradient, plain) < (0.02 if half else 1e-5)
    gradient.square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())
