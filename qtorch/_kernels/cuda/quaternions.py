"""Arithmetic on tiles ``(rows, columns, 4)`` of quaternions."""

# mypy: ignore-errors

import triton
import triton.language as tl


@triton.jit
def widened(values):
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    return values


@triton.jit
def root(values):
    """The square root, rounded to nearest. In float32, ``tl.sqrt`` is approximate."""
    return tl.sqrt(values) if values.dtype == tl.float64 else tl.sqrt_rn(values)


@triton.jit
def components(q):
    even, odd = tl.split(tl.reshape(q, (q.shape[0], q.shape[1], 2, 2)))
    w, y = tl.split(even)
    x, z = tl.split(odd)
    return w, x, y, z


@triton.jit
def joined(w, x, y, z):
    return tl.reshape(tl.join(tl.join(w, y), tl.join(x, z)), (w.shape[0], w.shape[1], 4))


@triton.jit
def conjugate(q):
    return tl.where(tl.arange(0, 4)[None, None, :] == 0, q, -q)


@triton.jit
def hamilton(p, q):
    w, x, y, z = product(components(p), components(q))
    return joined(w, x, y, z)


@triton.jit
def product(p, q):
    """The Hamilton product of two tuples of components."""
    a, b, c, d = p
    w, x, y, z = q
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


@triton.jit
def rescaled(q):
    """q times a power of two at which squares are safe, its length then, that power, and |q|."""
    largest = tl.max(tl.abs(q), 2, keep_dims=True)
    if q.dtype == tl.float64:
        scale, back = _into_range(largest, 2.0**-400, 2.0**400, 2.0**600)
    else:
        scale, back = _into_range(largest, 2.0**-35, 2.0**60, 2.0**95)
    q = q * scale
    length = root(tl.sum(q * q, 2, keep_dims=True))
    return q, length, scale, length * back


@triton.jit
def _into_range(size, LEAST: tl.constexpr, GREATEST: tl.constexpr, FACTOR: tl.constexpr):
    up, down = tl.full((), FACTOR, size.dtype), tl.full((), 1 / FACTOR, size.dtype)
    small, large = size < tl.full((), LEAST, size.dtype), size > tl.full((), GREATEST, size.dtype)
    scale = tl.where(small, up, tl.where(large, down, 1.0))
    return scale, tl.where(small, down, tl.where(large, up, 1.0))
