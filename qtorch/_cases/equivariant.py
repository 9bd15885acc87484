"""The equivariant layers."""

from collections.abc import Iterator
from functools import partial

from qtorch._cases.case import STATEFUL, Case, evaluating, fused, layer

SERIES = (2, 3, 5, 4)


def rows() -> Iterator[Case]:
    prefix, on_series = "nn.equivariant", partial(layer, free=(0, 2))
    yield layer(f"{prefix}.Linear", [(2, 5, 3, 4)], 3, 4, free=(0, 1))
    yield on_series(f"{prefix}.Conv1d", [SERIES], 3, 4, 2, 2, 1)
    reflecting = 3, 3, 2, 1, "same", 3, 3, False, "reflect"
    yield on_series(f"{prefix}.Conv1d reflect", [SERIES], *reflecting)
    yield on_series(f"{prefix}.Invariants", [SERIES], 3)
    for name, options in (("Product", {}), ("Gate", {}), ("Norm", {"track_running_stats": False})):
        yield on_series(f"{prefix}.{name}", [SERIES], 3, **options)
        kernels = fused(f"equivariant_{name.lower()}")
        yield layer(f"{prefix}.{name} at size", [(3, 19, 23, 4)], 19, takes=kernels, **options)
    yield layer(f"{prefix}.Norm tracking", [(5, 3, 4)], 3, exempt=STATEFUL)
    yield on_series(f"{prefix}.Norm evaluating", [SERIES], 3, build=evaluating)
