"""The sample that each fast op declares, which its trial on a GPU runs too."""

from collections.abc import Iterator

import torch

from qtorch._cases.case import Case
from qtorch._ops.samples import SAMPLES, Sample


def _row(sample: Sample) -> Case:
    exempt = {} if sample.differentiable else {"derivatives": "it runs only without autograd"}
    if not any(torch.bfloat16 in b.dtypes for k in sample.kernels for b in k.backends.values()):
        exempt["half"] = "its callers widen their operands"
    name, takes = f"kernels: {sample.name}", {f"kernel {name}" for name in sample.takes("cpu")}
    return Case(name, lambda: sample, sample.shapes, exempt=exempt, takes=takes)


def rows(device_type: str | None = None) -> Iterator[Case]:
    """All, or those that have a kernel for this type of device."""
    return (_row(s) for s in SAMPLES.values() if device_type is None or s.takes(device_type))
