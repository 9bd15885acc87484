"""Compile and launch what ordinary calls would, on a driver that runs nothing, for the GPU
generation given. Each binary's use of registers, stack and loads is printed as a line of JSON."""

import json
import re
import subprocess
import sys
import tempfile
from contextlib import suppress

import torch
import triton

from experiments.benchmarks import idle_driver
from qtorch import filters, mul, nn
from qtorch._kernels import trust
from qtorch._kernels.cuda import launch
from tests.stand_in_gpu import as_on_a_gpu


def maps(channels):
    return torch.zeros(16, 16, 16, channels, 4).movedim(-2, 1)


def layers():
    rows = torch.zeros(64, 256, 4)
    yield nn.QLinear(256, 32, algorithm="expand_weight"), rows
    yield nn.QLinear(256, 32, algorithm="eight"), rows
    yield nn.QLinear(256, 32), rows[:1]
    yield nn.QLinear(256, 32), rows[:3]
    yield nn.QWidelyLinear(256, 32), rows
    yield nn.QRotationLinear(256, 32), rows
    yield nn.QLayerNorm(256), rows
    yield nn.QLayerNorm(2048), rows.view(8, -1, 4)
    yield nn.QLayerNorm(8192), rows.view(2, -1, 4)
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
    found = {key: int(size) for key, size in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", report)}
    # A pipelined loop copies its operands to shared memory, and says how many bytes.
    wide = r"ld\.global\S*\.v4\.b32|cp\.async\S* \[.*\], (0x10|16)\b"
    return found | {"wide_loads": bool(re.search(wide, compiled.asm["ptx"]))}


def main(generation):
    idle_driver.activate(generation)
    trust.admits = lambda *_: True
    with as_on_a_gpu() as device:
        for dtype in (torch.float32, torch.bfloat16, torch.float64):
            make_calls(device, dtype)
        assert not trust.FAULTS, trust.FAULTS
    for (kernel, _, arguments, constants), compiled in launch._binaries.items():
        name = f"{kernel.fn.__module__}.{kernel.fn.__name__}"
        found = {"kernel": name, "dtype": str(arguments[0]), "bytes": len(compiled.asm["cubin"])}
        print(json.dumps(found | dict(constants) | resources(compiled)))


if __name__ == "__main__":
    main(int(sys.argv[1]))
