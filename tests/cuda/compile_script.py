"""Compile what ordinary calls would launch, for the GPU generation given, and print each kernel's
use of registers and stack as a line of JSON. Triton's own launcher picks the specialisations."""

import json
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from types import SimpleNamespace

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget

from qtorch import filters, mul, nn
from qtorch._kernels import trust
from tests.stand_in_gpu import as_on_a_gpu


def maps(channels):
    return torch.zeros(16, 16, 16, channels, 4).movedim(-2, 1)


def layers():
    rows = torch.zeros(64, 256, 4)
    yield nn.QLinear(256, 32, algorithm="expand_weight"), rows
    yield nn.QWidelyLinear(256, 32), rows
    yield nn.QRotationLinear(256, 32), rows
    yield nn.QLayerNorm(256), rows
    yield nn.QRMSNorm(256), rows
    yield nn.QModReLU(256), rows
    yield nn.QMaxPool2d(3, 2, 1), maps(32)
    yield nn.QAdaptiveMaxPool2d(3), maps(3).contiguous()
    yield nn.QGroupNorm(4, 32), maps(32)
    for whiten in (False, True):
        yield nn.QBatchNorm2d(32, whiten=whiten), maps(32)
        yield nn.QBatchNorm2d(3, whiten=whiten).eval(), maps(3).contiguous()


def make_calls(device, dtype):
    for layer, x in layers():
        y = layer.to(device, dtype)(x.to(device, dtype).requires_grad_())
        y.backward(torch.zeros_like(y))
    if dtype.itemsize < 4:
        return
    place = {"device": device, "dtype": dtype}
    p, q = (torch.zeros(shape, **place, requires_grad=True) for shape in [(9, 8, 4), (8, 4)])
    mul(p, q).backward(torch.zeros_like(p))
    for layer in (
        filters.QLMS(1, 1, 8, **place),
        filters.QLMS(4, 4, 8, step="auto", widely_linear=True, nonfinite="skip", **place),
        filters.QLMS(64, 8, 1, **place),
        filters.QLMS(1, 1, 512, normalized=True, convention="H", **place),
    ):
        x = torch.ones(20, layer.in_features, 4, **place)
        with suppress(filters.DivergenceError):  # it reads results that nothing wrote
            layer(x, x[:, : layer.out_features])


def resources(compiled):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name
        report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return {key: int(size) for key, size in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", report)}


def main(generation):
    seen, run = set(), triton.JITFunction.run

    def compile_only(kernel, *arguments, warmup, **options):
        compiled = run(kernel, *arguments, warmup=True, **options)
        if compiled.hash not in seen:
            seen.add(compiled.hash)
            name = f"{kernel.fn.__module__}.{kernel.fn.__name__}"
            found = {"kernel": name, "dtype": str(dtype), "bytes": len(compiled.asm["cubin"])}
            print(json.dumps(found | resources(compiled)), flush=True)

    driver = SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", generation, 32),
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
    )
    triton.runtime.driver.set_active(driver)
    with as_on_a_gpu() as device, pytest.MonkeyPatch.context() as patch:
        patch.setattr(triton.JITFunction, "run", compile_only)
        patch.setattr(trust, "admits", lambda *_: True)
        patch.setattr(trust, "guarded", lambda _, __, load, *a, **k: load()(*a, **k))
        for dtype in (torch.float32, torch.bfloat16, torch.float64):
            make_calls(device, dtype)


if __name__ == "__main__":
    main(int(sys.argv[1]))
