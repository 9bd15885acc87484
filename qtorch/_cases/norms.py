"""Batch, instance, group, layer and RMS norms."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from qtorch._cases.case import MAPS, STATEFUL, Case, channels_last, fused, layer, op, sided

_AFFINE = [(4, 1), (4, 4)]


def rows() -> Iterator[Case]:
    for n, shape in MAPS.items():
        batch, instance = "nn.QBatchNorm{}d", "nn.QInstanceNorm{}d"
        yield layer(batch.format(n), [shape], 2, track_running_stats=False, **sided(batch, n))
        yield layer(instance.format(n), [shape], 2, affine=True, **sided(instance, n))
    yield layer("nn.QBatchNorm1d tracking", [(5, 2, 4)], 2, exempt=STATEFUL)
    tracking = {"affine": True, "track_running_stats": True, "exempt": STATEFUL}
    yield layer("nn.QInstanceNorm1d tracking", [MAPS[1]], 2, **tracking)
    whitening = {"whiten": True, "track_running_stats": False, "free": (0, 2, 3)}
    yield layer("nn.QBatchNorm2d whitening", [MAPS[2]], 2, **whitening)
    yield layer("nn.QGroupNorm", [(3, 4, 3, 4)], 2, 4, free=(0, 2))
    yield layer("nn.QLayerNorm", [(2, 3, 4)], 3)
    yield layer("nn.QRMSNorm", [(2, 3, 4)], 3, 1e-3)
    for name, like, shape, call in (
        ("batch", "QBatchNorm2d", (3, 4, 4), lambda f, x, w, b: f(x, None, None, w, b, True)),
        ("instance", "QInstanceNorm2d", (3, 4, 3, 4), lambda f, x, w, b: f(x, None, None, w, b)),
        ("group", "QGroupNorm", (3, 4, 4), lambda f, x, w, b: f(x, 2, w, b)),
        ("layer", "QLayerNorm", (3, 4, 4), lambda f, x, w, b: f(x, (4,), w, b)),
    ):
        yield op(f"nn.functional.{name}_norm", [shape, *_AFFINE], call=call, like=f"nn.{like}")
    yield op("nn.functional.rms_norm", [(3, 4, 4)], (3, 4), eps=0.0)

    maps = [(3, 6, 6, 5, 4)]
    for variant, kernel in (("", "batch_norm"), (" whitening,", "whiten")):
        name, norm = f"nn.QBatchNorm2d{variant}", partial(layer, whiten=bool(variant))
        like, kernels = f"{name} at size", fused(kernel)
        yield norm(like, maps, 6, track_running_stats=False, takes=kernels)
        yield norm(f"{name} large", [(8, 6, 20, 37, 4)], 6, takes=kernels, like=like)
        yield norm(f"{name} frozen", [channels_last], 6, build=_frozen, takes=fused(f"{kernel}_by"))
    group, kernels = "nn.QGroupNorm at size", fused("group_norm")
    yield layer(group, [channels_last], 2, 6, takes=kernels)
    yield layer("nn.QInstanceNorm2d at size", maps, 6, affine=True, takes=kernels, like=group)
    yield layer("nn.QLayerNorm at size", [(30, 19, 4)], 19, takes=fused("layer_norm"))
    yield layer("nn.QRMSNorm at size", [(30, 19, 4)], 19, 1e-5, takes=fused("layer_norm"))


def _frozen(kind: Any, channels: int, whiten: bool) -> Any:
    norm = kind(channels, momentum=0.5, whiten=whiten)
    norm(2 * torch.randn(3, channels, 5, 2, 4) + 1)
    return norm.eval()
