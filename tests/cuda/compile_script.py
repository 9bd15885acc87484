"""Compile and launch what the samples would, on a driver that runs nothing, for the GPU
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
from qtorch._kernels import trust
from qtorch._kernels.cuda import launch
from qtorch._kernels.filter_rules import FilterFailure
from qtorch._ops.samples import SAMPLES
from tests.stand_in_gpu import as_on_a_gpu


def make_calls(device, dtype):
    for sample in SAMPLES.values():
        backends = [backend for kernel in sample.kernels for backend in kernel.backends.values()]
        if any(backend.tried and dtype in backend.dtypes for backend in backends):
            for call in sample.calls:
                with suppress(FilterFailure):  # it reads results that nothing wrote
                    sample.train(call, lambda shape, _: torch.ones(shape, dtype=dtype).to(device))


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
