"""The Hamilton product in eight real multiplications instead of sixteen (Howell and Lafon).

Each factor is spread over eight planes by additions alone, the planes are multiplied in pairs, and
the eight products are gathered into four components. Nothing relies on the planes commuting, so
they can be multiplied as matrices or convolved. A plane is a real tensor of the factor's shape
without the 4, and holds one signed sum of the four components.
"""

from typing import NamedTuple

import numpy as np

from qtorch._core.constant import Constant
from qtorch._core.table import CONJUGATE_SIGNS, INVOLUTION_SIGNS, PRODUCTS, TABLE, Product

# The involutions' signs form a Hadamard matrix. Its four products give every term of p q, but
# four of them with the wrong sign, which p₀q₀, p₃q₂, p₁q₃ and p₂q₁ then correct.
_LEFT = np.vstack([INVOLUTION_SIGNS, np.eye(4)[[0, 3, 1, 2]]])
_RIGHT = np.vstack([INVOLUTION_SIGNS, np.eye(4)[[0, 2, 3, 1]]])
_PAIRS = np.einsum("ra,rb->abr", _LEFT, _RIGHT).reshape(16, 8)
_GATHER = np.round(4 * np.linalg.lstsq(_PAIRS, TABLE.reshape(16, 4))[0]) / 4


class Planes(NamedTuple):
    """The three 8×4 maps of one product."""

    a: Constant
    b: Constant
    result: Constant


def _planes(product: Product) -> Planes:
    a, b = (_RIGHT, _LEFT) if product.b_first else (_LEFT, _RIGHT)
    return Planes(
        Constant(a * CONJUGATE_SIGNS if product.conjugate_a else a),
        Constant(b * CONJUGATE_SIGNS if product.conjugate_b else b),
        Constant(_GATHER),
    )


PLANES = {product: _planes(product) for product in PRODUCTS}
