"""The constants of the algorithms' cost models, for each type of device and of number."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.dispatch import is_fused_for_a_gpu, is_intercepted
from qtorch._core.processor import PROCESSOR, Processor
from qtorch._kernels.gate import MOST_ON_A_GPU
from qtorch._ops.planes import spread_kernel


class Costs(NamedTuple):
    """Times, in units of one real multiply-add of a large product.

    A time for moving data is per quaternion. "The library" is the BLAS or oneDNN behind torch.
    """

    #: Moving into or out of the eight planes, into the real form, and into the transpose.
    planes: float
    expand: float
    transpose: float
    #: The fixed cost of the extra calls for the eight products, and for expanding a or the result.
    eight_calls: float
    expand_calls: float
    #: Leaving a compiled graph to call an operator.
    operator_call: float
    #: For convolutions: moving one channel at one position, the further calls, and the fewest
    #: channels that keep a real kernel busy.
    convolution_channel: float
    convolution_calls: float
    narrowest_convolution: int
    #: The most quaternions that can be moved into planes, or out of them, at that cost.
    most_planes: float = math.inf
    #: The fixed cost that one kernel of ours saves, compared with the real form and its product.
    kernel_calls: float = 0
    #: Repacking a factor that the library multiplies by only a few columns.
    repack: float = 0
    #: The direct kernel's multiply-add, and its sum across lanes for each result.
    direct_multiply: float = math.inf
    direct_sum: float = 0
    #: The most rows that it takes. A CPU's sums them one after another, which costs accuracy.
    most_direct_rows: int = 1024
    #: Into or out of the tiled kernel's planes, and the shortest side of a product beyond which
    #: the library's real products are the faster ones.
    tiles: float = 0
    widest_tiled: float = 0
    #: The tiled kernel's multiply-add. It follows the library's, except where that is emulated.
    tile_multiply: float = 1
    #: The time beyond one unit that a multiply-add of ``torch.mm`` takes.
    mm_excess: float = 0
    #: The real multiply-adds from which a product goes to oneDNN.
    fewest_onednn: float = math.inf

    def with_arithmetic_faster_by(self, factor: float) -> "Costs":
        """Faster arithmetic shrinks the unit, so every time grows by that factor."""
        fixed = {"narrowest_convolution", "widest_tiled", "tile_multiply", "fewest_onednn"}
        fixed |= {"most_direct_rows", "most_planes"}
        times = self._asdict().keys() - fixed
        return self._replace(**{name: factor * getattr(self, name) for name in times})

    def without_numba(self) -> "Costs":
        """torch's ops take about ten times as long as our kernels to move a CPU's data."""
        return self._replace(planes=10 * self.planes, expand=10 * self.expand)


def cpu_costs(processor: Processor) -> dict[str, Costs]:
    costs = Costs(
        planes=145,
        expand=400,
        transpose=400,
        eight_calls=5e5,
        expand_calls=6e5,
        operator_call=5e6,
        # Wider vectors speed up the arithmetic, but not the moving.
        convolution_channel=700 if processor.avx512 else 450,
        convolution_calls=6e7,
        narrowest_convolution=16,
        repack=60,
    )
    if processor.avx2:  # the kernels' tiles are shaped for x86's registers
        costs = costs._replace(
            kernel_calls=1.2e6,
            direct_multiply=1.1,
            direct_sum=100,
            tiles=50,
            # MKL runs at the processor's full speed only on Intel's.
            widest_tiled=math.inf if processor.amd else 256,
        )
    if processor.amd and processor.avx512:  # which oneDNN uses there, and MKL does not
        costs = costs._replace(mm_excess=0.5, fewest_onednn=2**24)
    return {"cpu": costs, "cpu bfloat16": _for_bfloat16(costs, processor)}


def _for_bfloat16(costs: Costs, processor: Processor) -> Costs:
    # A kernel also saves autocast's casts, and torch itself takes oneDNN.
    costs = costs._replace(kernel_calls=2 * costs.kernel_calls, mm_excess=0)
    if processor.amx:  # eight times the arithmetic, on half the bytes
        return costs.with_arithmetic_faster_by(4)._replace(widest_tiled=0)
    if processor.bfloat16 or not processor.avx2:
        return costs.with_arithmetic_faster_by(1.5)
    # torch emulates bfloat16 slowly, where our kernels run as fast as in float32.
    return costs.with_arithmetic_faster_by(1 / 4)._replace(
        widest_tiled=math.inf, tile_multiply=1 / 4
    )


def gpu_costs() -> dict[str, Costs]:
    """With tensor cores or without, and for our kernels, a compiler's, or torch's ops alone."""
    # Fitted on an H200, where a multiply-add of a large product takes 0.04 ps in float32.
    plain = Costs(
        planes=600,
        expand=700,
        transpose=400,
        eight_calls=1e9,
        expand_calls=4e8,
        operator_call=0,  # compiled code calls no kernel of ours
        convolution_channel=1500,
        convolution_calls=1e10,
        narrowest_convolution=32,
        kernel_calls=1e8,
        direct_multiply=1,
        most_direct_rows=4,
    )
    # On tensor cores it takes 0.003 ps in bfloat16. TF32 takes twice that, on twice the bytes.
    cores = plain.with_arithmetic_faster_by(7.5)._replace(
        planes=2200,
        eight_calls=1.2e10,
        direct_multiply=1,
        convolution_channel=3000,
        narrowest_convolution=256,
    )
    unfused = plain._replace(
        planes=1600, expand=2000, convolution_channel=6000, convolution_calls=2e10
    )
    return {
        "cuda": plain._replace(most_planes=MOST_ON_A_GPU // 2),
        "cuda compiled": _compiled(plain),
        "cuda unfused": unfused,
        "tensor cores": cores._replace(most_planes=MOST_ON_A_GPU // 2),
        "tensor cores compiled": _compiled(cores),
        "tensor cores unfused": cores._replace(planes=math.inf, convolution_channel=math.inf),
    }


def _compiled(costs: Costs) -> Costs:
    """A compiled graph's extra calls take the host less time."""
    return costs._replace(eight_calls=costs.eight_calls / 4, expand_calls=costs.expand_calls / 4)


COSTS = cpu_costs(PROCESSOR) | gpu_costs()


def costs_for(operand: Tensor, tf32: bool = False) -> Costs:
    """``tf32`` says whether a GPU will round this operand to it."""
    if operand.is_cpu:
        return COSTS["cpu bfloat16" if operand.dtype == torch.bfloat16 else "cpu"]
    name = "tensor cores" if tf32 or operand.dtype.itemsize == 2 else "cuda"
    if is_fused_for_a_gpu(operand):
        return COSTS[f"{name} compiled"]
    by_kernels = not is_intercepted() and spread_kernel.could_take(operand)
    return COSTS[name if by_kernels else f"{name} unfused"]


def tiles_cost(rows: int, outputs: int, inputs: int, taps: int, costs: Costs) -> float:
    """The tiled kernel's time beyond sixteen products. Its tiles are 8 rows by 16 channels."""
    n, k = outputs + -outputs % 16, inputs + -inputs % 16
    # An input's gradient exchanges the roles of the two sides.
    products = 4 * (rows + -rows % 8) * taps * (n * inputs + outputs * k)
    moved = rows * (n + k) * (1 if taps == 1 else 1.5) + 2 * taps * n * inputs
    return (
        costs.tile_multiply * products + costs.tiles * moved - 16 * rows * taps * outputs * inputs
    )
