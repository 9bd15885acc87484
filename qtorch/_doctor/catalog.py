"""Every check."""

import torch

from qtorch._doctor import layers, learners, ops
from qtorch._doctor.check import Check


def checks_for(device: torch.device) -> list[Check]:
    return [
        *ops.algebra(),
        *ops.linear_algebra(),
        *ops.calculus(),
        *layers.products(),
        *layers.pooling(device),
        *layers.norms(),
        *layers.sequences(),
        *layers.others(),
        *layers.models(),
        *learners.filters(),
        *learners.optimizers(),
        *learners.metrics(),
    ]
