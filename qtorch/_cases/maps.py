"""Pooling, padding, resizing and dropout of feature maps."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from qtorch._cases.case import (
    MAPS,
    Case,
    batch_and_sides,
    fused,
    layer,
    layer_and_function,
    like_2d,
    op,
)

_NO_HALF = {"half on cpu": "torch has none for 3-d average pooling"}
_RANDOM = dict.fromkeys(["vmap", "saving every op"], "it draws a mask in place, as torch's does")


def rows() -> Iterator[Case]:
    for n, shape in MAPS.items():
        free, halved = batch_and_sides(n), [side // 2 for side in shape[2:-1]]
        for name, function, arguments in (
            ("QMaxPool", "max_pool", [3, 2, 1]),
            ("QAdaptiveMaxPool", "adaptive_max_pool", [halved]),
            ("QAvgPool", "avg_pool", [2]),
        ):
            exempt = _NO_HALF if n == 3 and "Avg" in name else {}
            # This one is planned in its own way.
            like = None if f"{name}{n}d" == "QAvgPool1d" else like_2d(f"nn.{name}{{}}d", n)
            row = {"free": free, "exempt": exempt, "like": like}
            yield from layer_and_function(
                f"{name}{n}d", f"{function}{n}d", [shape], *arguments, **row
            )
        # Neither of these calls the other.
        for title, make in (
            ("nn.QAdaptiveAvgPool{}d", layer),
            ("nn.functional.adaptive_avg_pool{}d", op),
        ):
            row = {"free": free, "exempt": _NO_HALF if n == 3 else {}, "like": like_2d(title, n)}
            yield make(title.format(n), [shape], halved, **row)
        for name in ("Zero", "Reflection", "Replication", "Circular"):
            title, margins = f"nn.Q{name}Pad{{}}d", (1, 0, 1, 1, 0, 1)[: 2 * n]
            yield layer(title.format(n), [shape], margins, free=free, like=like_2d(title, n))
    yield layer("nn.QMaxPool2d at size", [(2, 3, 48, 32, 4)], 8, takes=fused("max_pool"))
    yield op("nn.functional.pad", [(3, 2, 4)], (1, 2, -1, 0))
    free = batch_and_sides(2)
    yield from layer_and_function(
        "QUpsample", "interpolate", [MAPS[2]], (5, 3), None, "bilinear", free=free
    )
    yield from layer_and_function("QPixelShuffle", "pixel_shuffle", [(2, 8, 2, 3, 4)], 2, free=free)
    yield from layer_and_function("QPixelUnshuffle", "pixel_unshuffle", [(2, 2, 4, 6, 4)], 2)
    yield layer("nn.QFlatten", [MAPS[2]], free=free)
    yield from _dropout()


def _dropout() -> Iterator[Case]:
    yield layer("nn.QDropout", [(3, 4)], 0.0)
    yield op("nn.functional.dropout", [(37, 4)], call=_refilled, exempt=_RANDOM)
    for n, shape in MAPS.items():
        title, function = "nn.QDropout{}d", "nn.functional.dropout{}d"
        yield layer(title.format(n), [shape], 0.0, free=batch_and_sides(n), like=like_2d(title, n))
        row = {"exempt": _RANDOM, "like": like_2d(function, n)}
        yield op(function.format(n), [(6, 5, *shape[2:])], call=_refilled, **row)


def _refilled(dropout: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """Dropout with p = 0.5, made the same for every mask.

    If whole quaternions are dropped, refilling them gives 2x. The second result says if any was.
    """
    y = dropout(x)
    dropped = (y == 0).all(-1, keepdim=True)
    return y + 2 * x * dropped, dropped.any().to(x.dtype)
