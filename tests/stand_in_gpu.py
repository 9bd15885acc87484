"""The CUDA code path without a GPU: CPU tensors say that they are on one, and Triton interprets."""

from contextlib import ExitStack, contextmanager

import pytest
import torch

from qtorch._kernels import KERNELS, trust
from qtorch._kernels.plans import forget_plans


@contextmanager
def as_on_a_gpu():
    """Gives the name of the device, which is a real GPU if there is one. No trial has been held."""
    with ExitStack() as afterwards, pytest.MonkeyPatch.context() as patch:
        patch.setattr(trust, "_verdicts", {})
        patch.setattr(trust, "FAULTS", {})
        patch.delenv(trust.SWITCH, raising=False)
        forget_plans()
        afterwards.callback(forget_plans)
        if torch.cuda.is_available():
            yield "cuda"
            return
        # torch's own descriptors, as a compiler cannot trace a property.
        yes, no = torch.Tensor.is_cpu, torch.Tensor.is_xpu
        patch.setattr(torch.Tensor, "is_cpu", no, raising=False)
        patch.setattr(torch.Tensor, "is_cuda", yes, raising=False)
        patch.setattr(torch.cuda, "device_of", lambda _: torch.cuda.device(-1))
        _mend_the_interpreter(patch)
        for kernel in KERNELS.values():
            backend = kernel.backends.get("cuda")
            patch.setattr(kernel, "backends", {"cpu": backend} if backend else {})
        yield "cpu"


def _mend_the_interpreter(patch):
    """Before Triton 3.7, it reads a loop's bound in a way that NumPy 2.4 refuses."""
    if not trust.has_triton():
        return
    from triton.runtime import interpreter

    usual = interpreter._patch_lang_tensor

    def mended(tensor, *others):
        usual(tensor, *others)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    patch.setattr(interpreter, "_patch_lang_tensor", mended)
