"""How many calls the CUDA code path makes. On a GPU each costs the host some microseconds."""

import importlib
import re
import sys
from collections import Counter
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import qtorch
from qtorch import nn as qnn
from qtorch._core import dispatch
from qtorch._kernels import KERNELS
from qtorch.optim import QuaternionAdam

_FREE = re.compile(r"empty|_unsafe_view|promote_types")


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if not (func.is_view or _FREE.search(name) or func.namespace != "aten"):
            self.names[name] += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def counting():
    """Counts ops that are neither views nor allocations, and launches, which it does not run."""
    calls = Calls()
    for kernel in KERNELS.values():
        for backend in kernel.backends.values():
            if backend.trial:
                importlib.import_module(f"qtorch._kernels.{backend.path.partition(':')[0]}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "in_dispatch_mode", lambda: 0)  # or it would take plain ops
        for name, module in list(sys.modules.items()):
            if name.startswith("qtorch._kernels.cuda") and callable(getattr(module, "launch", 0)):
                patch.setattr(module, "launch", lambda *_, **__: calls.names.update(["launch"]))
        with calls:
            yield calls.names


ROWS, MAPS = (256, 64), (4, 16, 8, 8)


def twins(name, shape, ours, real, **options):
    kinds = getattr(qnn, f"Q{name}"), getattr(nn, name)
    return partial(kinds[0], *ours, **options), partial(kinds[1], *real, **options), shape


PRODUCTS = {
    "Linear": twins("Linear", ROWS, [64, 64], [256, 256]),
    "Linear without a bias": twins("Linear", (4, 64, 64), [64, 64], [256, 256], bias=False),
    "Linear of one row": twins("Linear", (1, 512), [512, 512], [2048, 2048]),
    "WidelyLinear": (partial(qnn.QWidelyLinear, 64, 64), partial(nn.Linear, 256, 256), ROWS),
    "RotationLinear": (partial(qnn.QRotationLinear, 64, 64), partial(nn.Linear, 256, 256), ROWS),
    "grouped Conv2d": twins("Conv2d", MAPS, [16, 16, 3], [64, 64, 3], groups=4, stride=2),
    **{
        f"{kind}{n}d": twins(f"{kind}{n}d", (2, 16, *[4] * n), [16, 16, 3], [64, 64, 3])
        for kind in ("Conv", "ConvTranspose")
        for n in (1, 2, 3)
    },
}
OTHERS = {
    "BatchNorm1d": twins("BatchNorm1d", ROWS, [64], [256]),
    "BatchNorm2d": twins("BatchNorm2d", MAPS, [16], [64]),
    "whitening": (partial(qnn.QBatchNorm2d, 16, whiten=True), partial(nn.BatchNorm2d, 64), MAPS),
    "frozen": (lambda: qnn.QBatchNorm2d(16).eval(), lambda: nn.BatchNorm2d(64).eval(), MAPS),
    "InstanceNorm2d": twins("InstanceNorm2d", MAPS, [16], [64], affine=True),
    "GroupNorm": twins("GroupNorm", MAPS, [4, 16], [4, 64]),
    "LayerNorm": twins("LayerNorm", ROWS, [64], [256]),
    # On a GPU, torch's RMS norm takes as many calls as its layer norm.
    "RMSNorm": (partial(qnn.QRMSNorm, 64), partial(nn.LayerNorm, 256), ROWS),
    **{
        f"{kind}Pool2d": twins(f"{kind}Pool2d", MAPS, [2], [2])
        for kind in ("Max", "AdaptiveMax", "Avg", "AdaptiveAvg")
    },
    "ModReLU": (partial(qnn.QModReLU, 64), nn.GELU, ROWS),
}


def training_calls(layer, x, autocast):
    leaves = [x.requires_grad_(), *layer.parameters()]

    def forward():
        with torch.autocast(x.device.type, torch.bfloat16, enabled=autocast):
            return layer(x)

    with counting():  # constants are made once
        upstream = torch.zeros_like(forward())
        torch.autograd.grad(forward(), leaves, upstream)
    with counting() as calls:
        torch.autograd.grad(forward(), leaves, upstream)
    return calls


@pytest.mark.parametrize("precision", ["TF32", "bfloat16", "autocast"])
@pytest.mark.parametrize("name", PRODUCTS | OTHERS)
def test_layers_keep_to_their_budget(name, precision, trusted, float32_precision):
    float32_precision("tf32")
    ours, real, (batch, channels, *sides) = (PRODUCTS | OTHERS)[name]
    dtype = torch.bfloat16 if precision == "bfloat16" else torch.float32
    autocast = precision == "autocast"
    stored = torch.zeros(batch, *sides, channels, 4, device=trusted)
    stored = stored.to(torch.bfloat16 if autocast else dtype)
    inputs = stored.movedim(-2, 1), stored.flatten(-2).movedim(-1, 1)
    if "Linear" in name and sides:
        inputs = stored, stored.flatten(-2)
    own, twin = (
        training_calls(build().to(trusted, dtype), x, autocast)
        for build, x in zip((ours, real), inputs, strict=True)
    )
    assert 0 < own.total() <= twin.total() + (4 if name in PRODUCTS else 8), (own, twin)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    "options",
    [{}, {"amsgrad": True, "weight_decay": 0.1}, {"capturable": True}, {"unit": True}],
    ids=str,
)
def test_adams_calls_do_not_grow_with_the_parameters(options, dtype, gpu):
    def calls(count):
        shapes = [(n + 1, 4) for n in range(count)] + [(3,)] * count * ("unit" not in options)
        params = [torch.full(s, 0.5, device=gpu, dtype=dtype, requires_grad=True) for s in shapes]
        optimizer = QuaternionAdam(params, **options)
        for parameter in params:
            parameter.grad = torch.randn_like(parameter)
        for _ in range(2):
            optimizer.step()
        with counting() as counted:
            optimizer.step()
        return counted

    few = calls(2)
    assert few == calls(30)
    assert "_local_scalar_dense" not in few


def test_constants_reach_the_device_once_under_vmap():
    q = torch.empty(3, 4, device="meta")
    multiply = torch.vmap(lambda q: qtorch.mul(qtorch.conj(q), q))
    multiply(q)
    with Calls() as calls:
        multiply(q)
    assert calls.names
    assert not calls.names.keys() & {"_to_copy", "lift_fresh", "copy_"}
