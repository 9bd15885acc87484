"""Eight real convolutions, of the planes of :mod:`qtorch._core.eight`."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.eight import PLANES
from qtorch._core.table import B_TIMES_A
from qtorch._kernels.gate import Operands, kernel, numba
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.convolution.algorithm import ConvolutionAlgorithm, Geometry, Sizes
from qtorch._ops.convolution.real import real_convolution, real_gradients
from qtorch._ops.costs import Costs
from qtorch._ops.planes import can_spread, gather, spread

_PLANES = PLANES[B_TIMES_A]


@kernel("spread_temporarily", cpu=numba("planes:spread_temporarily"))
def spread_temporarily(
    maps: Sequence[Tensor], tables: Sequence[Constant]
) -> Operands[AbstractContextManager[list[Tensor]]]:
    """:func:`spread` of each map, in scratch memory that lasts until the ``with`` block ends."""
    fit = len(maps) == len(tables) and all(map(can_spread, maps, tables))
    return Operands(sum(map(Tensor.numel, maps)) // 4, fit, maps)


def _applies(sizes: Sizes, costs: Costs) -> bool:
    fits = (sizes.positions or 0) * sizes.moved <= costs.most_planes
    return sizes.precise and fits and sizes.narrowest >= costs.narrowest_convolution


def _cost(sizes: Sizes, costs: Costs) -> float:
    most = 8 * sizes.weight
    saving = most - costs.convolution_channel * sizes.moved
    # Dynamic positions may be few, so each must save at least a third of the most that it could.
    if sizes.positions is None:
        return most / 3 - saving
    return costs.convolution_calls + costs.planes * sizes.weight - sizes.positions * saving


def _forward(input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    with _planes((input, _PLANES.a), (weight, _PLANES.b)) as pairs:
        products = [real_convolution(x, w, None, geometry) for x, w in pairs]
    return _gathered(products, _PLANES.result, bias)


def _gradients(
    g: Tensor, input: Tensor, weight: Tensor, needs: Needs, geometry: Geometry
) -> Gradients:
    """The same algorithm transposed: it correlates g = 4∇_y* f with w* and with x*."""
    with _planes((g, _PLANES.result), (input, _PLANES.a), (weight, _PLANES.b)) as triples:
        grads = [real_gradients(of_g, x, w, needs, geometry) for of_g, x, w in triples]
    return (
        _gathered([grad[0] for grad in grads], _PLANES.a) if needs[0] else None,
        _gathered([grad[1] for grad in grads], _PLANES.b) if needs[1] else None,
    )


@contextmanager
def _planes(*operands: tuple[Tensor, Constant]) -> Iterator[Iterator[tuple[Tensor, ...]]]:
    """The operands' channels-last planes, zipped. They last only until the block ends."""
    maps, tables = [q.movedim(1, -2) for q, _ in operands], [table for _, table in operands]
    borrowed = spread_temporarily(maps, tables)
    with borrowed or nullcontext(list(map(spread, maps, tables))) as stacks:
        yield zip(*(planes.movedim(-1, 2).unbind() for planes in stacks), strict=True)


def _gathered(planes: list[Tensor], table: Constant, bias: Tensor | None = None) -> Tensor:
    return gather([plane.movedim(1, -1) for plane in planes], table, bias=bias).movedim(-2, 1)


EIGHT = ConvolutionAlgorithm(
    name="eight",
    applies=_applies,
    cost=_cost,
    forward=_forward,
    gradients=_gradients,
    kernel=spread_temporarily,
)
