"""The ways in which a module comes to be narrow."""

from contextlib import contextmanager

import torch

CASTS = {
    "half": lambda module: module.half(),
    "bfloat16": lambda module: module.bfloat16(),
    "to": lambda module: module.to(torch.bfloat16),
    "to a tensor": lambda module: module.to(torch.zeros(1, dtype=torch.float16)),
    "to a layout": lambda module: module.to(torch.float32, memory_format=torch.channels_last_3d),
    "type": lambda module: module.type(torch.float16),
    "float": lambda module: module.float(),
}


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
