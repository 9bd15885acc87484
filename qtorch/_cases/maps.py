"""Pooling, padding, resizing and dropout of feature maps."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from qtorch._cases.case import MAPS, Case, fused, layer, layer_and_function, op, sided

_NO_HALF = {"half on cpu": "torch has none for 3-d average pooling"}
_RANDOM = dict.fromkeys(["vmap", "saving every op"], "it draws a mask in place, as torch's does")


def rows() -> Iterator[Case]:
    for n, shape in MAPS.items():
        halved, exempt = [side // 2 for side in shape[2:-1]], _NO_HALF if n == 3 else {}
        for name, function, arguments, extra in (
            ("QMaxPool", "max_pool", [3, 2, 1], {}),
            ("QAdaptiveMaxPool", "adaptive_max_pool", [halved], {}),
            # One side has a plan of its own.
            ("QAvgPool", "avg_pool", [2], {"like": None} if n == 1 else {"exempt": exempt}),
        ):
            names, row = (f"{name}{n}d", f"{function}{n}d"), sided(f"nn.{name}{{}}d", n) | extra
            yield from layer_and_function(*names, [shape], *arguments, **row)
        name, function = "nn.QAdaptiveAvgPool{}d", "nn.functional.adaptive_avg_pool{}d"
        yield layer(name.format(n), [shape], halved, exempt=exempt, **sided(name, n))
        yield op(function.format(n), [shape], halved, exempt=exempt, **sided(function, n))
        for kind in ("Zero", "Reflection", "Replication", "Circular"):
            name = f"nn.Q{kind}Pad{{}}d"
            yield layer(name.format(n), [shape], (1, 0, 1, 1, 0, 1)[: 2 * n], **sided(name, n))
        name, function, many = "nn.QDropout{}d", "nn.functional.dropout{}d", (6, 5, *shape[2:])
        yield layer(name.format(n), [shape], 0.0, **sided(name, n))
        yield op(function.format(n), [many], call=_refilled, exempt=_RANDOM, **sided(function, n))
    yield layer("nn.QDropout", [(3, 4)], 0.0)
    yield op("nn.functional.dropout", [(37, 4)], call=_refilled, exempt=_RANDOM)
    yield layer("nn.QMaxPool2d at size", [(2, 3, 48, 32, 4)], 8, takes=fused("max_pool"))
    yield op("nn.functional.pad", [(3, 2, 4)], (1, 2, -1, 0))
    free, resizing = (0, 2, 3), ((5, 3), None, "bilinear")
    yield from layer_and_function("QUpsample", "interpolate", [MAPS[2]], *resizing, free=free)
    yield from layer_and_function("QPixelShuffle", "pixel_shuffle", [(2, 8, 2, 3, 4)], 2, free=free)
    yield from layer_and_function("QPixelUnshuffle", "pixel_unshuffle", [(2, 2, 4, 6, 4)], 2)
    yield layer("nn.QFlatten", [MAPS[2]], free=free)


def _refilled(dropout: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """Dropout with p = 0.5, made the same for every mask.

    If whole quaternions are dropped, refilling them gives 2x. The second result says if any was.
    """
    y = dropout(x)
    dropped = (y == 0).all(-1, keepdim=True)
    return y + 2 * x * dropped, dropped.any().to(x.dtype)
