"""Which algorithm multiplies two matrices: a cost model, per device type."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.tf32 import convolutions_use_tf32, products_use_tf32
from qtorch.linalg._algorithms import is_transposed


class _Costs(NamedTuple):
    """Time per quaternion handled, in units of one real multiply-add of a large product."""

    #: Into or out of the eight planes, into the real form, and to the transpose.
    planes: float
    expand: float
    transpose: float
    #: The further calls, in all, of the eight products, and of expanding another matrix than b.
    eight_calls: float
    expand_calls: float
    #: For convolutions: moving one channel at one position, the further calls, and the fewest
    #: channels that keep a real kernel busy.
    convolution_channel: float
    convolution_calls: float
    narrowest_convolution: int


_COSTS = {
    "cpu": _Costs(
        planes=145,
        expand=400,
        transpose=400,
        eight_calls=5e5,
        expand_calls=6e5,
        # Wider vectors speed up the arithmetic, but not the moving.
        convolution_channel=700 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 450,
        convolution_calls=6e7,
        narrowest_convolution=16,
    ),
    # Fitted on an H200 in float32, where a multiply-add of a large product takes 0.04 ps.
    "cuda": _Costs(
        planes=1600,
        expand=2000,
        transpose=400,
        eight_calls=3e9,
        expand_calls=1e8,
        convolution_channel=6000,
        convolution_calls=2e10,
        narrowest_convolution=32,
    ),
}


def choose(a: Tensor, b: Tensor) -> str:
    """The cheapest algorithm for out[m, n] = Σₖ a[m, k] b[n, k]."""
    m, (n, k) = a.shape[-3], b.shape[-3:-1]
    costs = _COSTS["cpu" if a.is_cpu else "cuda"]
    if torch.compiler.is_compiling():
        return _choose_for_any_rows(n, k, _is_precise(a), costs)
    a_size, b_size, out_size = m * k, n * k, m * n
    if costs.expand * b_size <= costs.expand_calls and not is_transposed(a):
        return "expand_b"  # too small to spend more time on choosing
    a_turn, b_turn = costs.transpose * a_size, costs.transpose * b_size
    out_turn = costs.transpose * out_size
    a_rows, a_columns = (a_turn, 0.0) if is_transposed(a) else (0.0, a_turn)
    b_rows, b_columns = (b_turn, 0.0) if is_transposed(b) else (0.0, b_turn)
    overheads = {
        "expand_b": costs.expand * b_size + a_rows,
        "expand_a": costs.expand * a_size + b_rows + out_turn + costs.expand_calls,
        "expand_out": costs.expand * out_size + a_columns + b_columns + costs.expand_calls,
    }
    if _is_precise(a):
        moving = costs.planes * (a_size + b_size + out_size)
        overheads["eight"] = moving + costs.eight_calls - 8 * k * out_size
    return min(overheads, key=overheads.__getitem__)


def _is_precise(operand: Tensor) -> bool:
    """The planes' sums cost short types too much accuracy and range."""
    return operand.dtype.itemsize >= 4 and not products_use_tf32(operand)


def _choose_for_any_rows(n: int, k: int, precise: bool, costs: _Costs) -> str:
    """The choice for many rows. A branch on their number would fix a dynamic batch size."""
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    pays = 8 * n * k > int(costs.planes) * (k + n)
    return "eight" if precise and statically_known_true(pays) else "expand_b"


def choose_convolution(
    input: Tensor, weight: Tensor, stride: int, groups: int, transposed: bool
) -> str:
    """``"eight"`` or ``"expand_weight"``, from the work and the data moved at each position."""
    costs = _COSTS["cpu" if input.is_cpu else "cuda"]
    size = weight.numel() // 4
    # The weight's rows face the coarse side of a strided convolution, and its columns the fine one.
    moved = weight.shape[0] + weight.shape[1] * groups * stride
    saving = 8 * size - int(costs.convolution_channel) * moved
    if (
        input.dtype.itemsize < 4
        or convolutions_use_tf32(input)
        or min(weight.shape[0] // groups, weight.shape[1]) < costs.narrowest_convolution
    ):
        return "expand_weight"
    if torch.compiler.is_compiling():  # the batch may be small, so ask for a third of the most
        return "eight" if 3 * saving > 8 * size else "expand_weight"
    positions = input.numel() // (4 * input.shape[1] * (1 if transposed else stride))
    total = positions * saving + (costs.expand - costs.planes) * size
    return "eight" if total > costs.convolution_calls else "expand_weight"
