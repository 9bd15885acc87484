"""modReLU, the losses, and the layers between real and quaternion tensors."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import qtorch
from qtorch._cases.case import ANY_WIDTH, Case, fused, layer, layer_and_function, op, randn


def _off_the_kink(*shape: int) -> Tensor:
    """Moduli of 0.4 and 2, for biases near -1."""
    return qtorch.normalize(randn(*shape, 4)) * (0.4 + 1.6 * torch.randint(2, (*shape, 1)))


def rows() -> Iterator[Case]:
    few, many = partial(_off_the_kink, 4, 3), partial(_off_the_kink, 220, 19)
    yield layer("nn.QModReLU", [few], 3, -1.0)
    yield layer("nn.QModReLU at size", [many], 19, -1.0, takes=fused("mod_relu"))
    yield op("nn.functional.mod_relu", [few, lambda: 0.1 * randn(3) - 1], like="nn.QModReLU")
    for name in ("MSE", "L1", "Rotation"):
        yield from layer_and_function(f"Q{name}Loss", f"{name.lower()}_loss", [(3, 4)] * 2)
    yield layer("nn.QFromReal", [(2, 12)])
    yield layer("nn.QToReal", [(2, 3, 1, 4)], 1, "blocks")
    yield layer("nn.QModulus", [(3, 4)])
    yield layer("nn.QFromRGB", [(3, 1, 2)], free=(1, 2), exempt=ANY_WIDTH)
    yield layer("nn.QToRGB", [(1, 3, 2, 4)], free=(1, 2))
