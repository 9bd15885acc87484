"""Checks of device placement that need no GPU."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_COPIES = (torch.ops.aten.copy_.default, torch.ops.aten._to_copy.default)


class OneDevice(TorchDispatchMode):
    """Rejects what CUDA rejects: an op on tensors of two devices, CPU scalars aside."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        devices = {t.device.type for t in tensors if t.ndim or not t.is_cpu}
        if len(devices) > 1 and func not in _COPIES:
            raise AssertionError(f"{func} mixes devices: {sorted(devices)}")
        return func(*args, **(kwargs or {}))


@contextmanager
def default_device_elsewhere():
    """For code that reads values: with real CPU tensors, a forgotten ``device=`` lands on meta."""
    with torch.device("meta"), OneDevice():
        yield
