"""The precisions that a device can compute in."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch

from qtorch._core.tf32 import has_tf32
from qtorch._core.tf32_switches import switched


class Precision(NamedTuple):
    name: str
    #: Of the inputs and the parameters.
    dtype: torch.dtype
    #: The largest error that passes, as a share of a result's largest entry.
    tolerance: float
    tf32: bool = False
    autocast: torch.dtype | None = None

    @property
    def is_half(self) -> bool:
        return self.dtype.itemsize == 2 or self.autocast is not None

    def switches(self) -> AbstractContextManager[None]:
        return switched(self.tf32)

    def autocasting(self, device: torch.device) -> AbstractContextManager[object]:
        return torch.autocast(device.type, self.autocast) if self.autocast else nullcontext()


EXACT = Precision("float64", torch.float64, 0.0)
FLOAT32 = Precision("float32", torch.float32, 1e-4)
_TF32 = Precision("TF32", torch.float32, 1e-2, tf32=True)
_FLOAT16 = Precision("float16", torch.float16, 1e-2)
_BFLOAT16 = Precision("bfloat16", torch.bfloat16, 8e-2)


def precisions_of(device: torch.device) -> list[Precision]:
    """Those that the device supports, and autocast to bfloat16, or to float16 if it lacks that."""
    found = [FLOAT32, _FLOAT16, _BFLOAT16]
    if device.type == "cuda":
        before_ampere = torch.cuda.get_device_capability(device) < (8, 0)
        if before_ampere:
            found.remove(_BFLOAT16)
        elif has_tf32(device.index or 0):  # which most of AMD's lack
            found.insert(1, _TF32)
    half = found[-1]
    return [*found, Precision("autocast", torch.float32, half.tolerance, autocast=half.dtype)]
