"""Division by a size, in three instructions where a GPU's own takes twenty.

The method is Granlund and Montgomery's: a product with the divisor's scaled reciprocal.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import triton
import triton.language as tl


def divisor(size: int) -> tuple[int, int, int]:
    """What :func:`divided` needs. The reciprocal's 32 bits travel as a signed integer."""
    shift = (size - 1).bit_length()
    reciprocal = 2**32 * (2**shift - size) // size + 1
    return size, (reciprocal + 2**31) % 2**32 - 2**31, shift


@triton.jit
def divided(n, by):
    """The quotient and the remainder, for 0 ≤ n < 2³¹."""
    unsigned = n.to(tl.uint32)
    high = tl.umulhi(unsigned, tl.full(n.shape, by[1], tl.int32).to(tl.uint32, bitcast=True))
    quotient = ((high + unsigned) >> tl.full((), by[2], tl.int32).to(tl.uint32)).to(tl.int32)
    return quotient, n - quotient * by[0]
