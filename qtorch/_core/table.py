"""The multiplication table. Every product, matrix form and Hessian block derives from it."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

UNITS = ("1", "i", "j", "k")

# Row times column.
_ROWS = (
    " 1  i  j  k",
    " i -1  k -j",
    " j -k -1  i",
    " k  j -i -1",
)


def _structure_constants() -> NDArray[np.float64]:
    table = np.zeros((4, 4, 4))
    for a, row in enumerate(_ROWS):
        for b, entry in enumerate(row.split()):
            table[a, b, UNITS.index(entry[-1])] = -1 if entry.startswith("-") else 1
    return table


#: (p q)[c] = Σ TABLE[a, b, c] p[a] q[b]
TABLE = _structure_constants()

#: q* = CONJUGATE_SIGNS ⊙ q. A unit's sign is that of its square.
CONJUGATE_SIGNS = np.diagonal(TABLE[:, :, 0])

#: μ q μ⁻¹ = INVOLUTION_SIGNS[μ] ⊙ q: a component keeps its sign if its unit commutes with μ.
INVOLUTION_SIGNS = np.einsum("mac,amc->ma", TABLE, TABLE)


class Product(NamedTuple):
    """A Hamilton product of operands (a, b), either of them conjugated, in either order.

    The eight forms are closed under differentiation, so one routine serves as its own backward.
    """

    conjugate_a: bool = False
    conjugate_b: bool = False
    b_first: bool = False

    def table(self) -> NDArray[np.float64]:
        """Structure constants, indexed by the components of a, of b and of the result."""
        table = TABLE.transpose(1, 0, 2) if self.b_first else TABLE
        if self.conjugate_a:
            table = table * CONJUGATE_SIGNS[:, None, None]
        if self.conjugate_b:
            table = table * CONJUGATE_SIGNS[None, :, None]
        return table

    def swapped(self) -> "Product":
        """The same product, of operands (b, a)."""
        return Product(self.conjugate_b, self.conjugate_a, not self.b_first)

    def gradient_of_a(self) -> "Product":
        """The product of operands (g, b) that gives 4∇_a* f, where g is 4∇_y* f of the result y.

        By the GHR chain rule it is g b* for y = a b and b* g for y = b a. If y holds a*, it is
        the conjugate of that.
        """
        if self.conjugate_a:
            return Product(True, self.conjugate_b, not self.b_first)
        return Product(False, not self.conjugate_b, self.b_first)

    def gradient_of_b(self) -> "Product":
        """The product of operands (g, a) that gives 4∇_b* f."""
        return self.swapped().gradient_of_a()


PRODUCTS = tuple(Product(*flags) for flags in product((False, True), repeat=3))
A_TIMES_B = Product()
B_TIMES_A = Product(b_first=True)
