"""The multiplication table as vectors of signs.

Component c of a product joins component e of one factor with component c xor e of the other. So a
kernel exchanges lanes in the same way for every form of the product, and only the signs differ.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

from typing import NamedTuple

from qtorch._core.table import PRODUCTS
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Record
from qtorch._kernels.cpu.vectors import repeat_quaternion

_Rows = tuple[tuple[float, ...], ...]


class Signs(NamedTuple):
    #: [c][e]: the sign of a's component e in the result's component c, and the same for b's.
    of_a: _Rows
    of_b: _Rows
    #: [e][c]: ``of_a``, transposed.
    in_result: _Rows


def _signs(table):
    rows = table.sum(1).T, table.sum(0).T, table.sum(1)
    return Record(Signs(*(tuple(map(tuple, each.tolist())) for each in rows)))


SIGNS = {product: _signs(product.table()) for product in PRODUCTS}


@inlined
def sign_vectors(like, rows):
    return (
        repeat_quaternion(like, rows[0]),
        repeat_quaternion(like, rows[1]),
        repeat_quaternion(like, rows[2]),
        repeat_quaternion(like, rows[3]),
    )
