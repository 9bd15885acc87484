"""The norms over feature maps, at sizes that take their kernels."""

from dataclasses import replace

import torch

from qtorch import nn
from tests.contract.layer_cases import layer, module_case
from tests.nn import references as layers

MAP = (3, 6, 6, 5, 4)


def taking(kernel, case):
    paths = frozenset({f"kernel {kernel}", f"kernel {kernel}_gradients"})
    return replace(case, name=f"{case.name}, at size", takes=paths)


def frozen(whiten):
    norm = nn.QBatchNorm2d(6, whiten=whiten)
    norm(2 * torch.randn(2, 6, 2, 2, 4) + 1)
    return norm.eval()


def norms():
    for name, kernel in (("", "batch_norm"), (" whitening", "whiten")):
        whiten = kernel == "whiten"
        options = {"track_running_stats": False, "whiten": whiten}
        yield taking(kernel, layer(f"QBatchNorm2d{name}", [MAP], layers.batch_norm, 6, **options))
        yield taking(
            f"{kernel}_by",
            module_case(
                f"nn.QBatchNorm2d{name} frozen",
                lambda whiten=whiten: frozen(whiten),
                [MAP],
                layers.frozen_batch_norm,
            ),
        )
    yield taking("group_norm", layer("QGroupNorm", [MAP], layers.group_norm, 2, 6))


FAST = list(norms())
