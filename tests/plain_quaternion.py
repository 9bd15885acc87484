"""What the oracles use of numpy-quaternion, as arrays of Python objects, for where it is missing.

A quaternion is a pair of complex numbers, ``a + b j``, so this shares no table with qtorch.
"""

import cmath
import math
from numbers import Real

import numpy as np


class Quaternion:
    __slots__ = ("a", "b")

    def __init__(self, a, b=0j):
        self.a, self.b = a, b

    def __add__(self, other):
        if isinstance(other, Quaternion):
            return Quaternion(self.a + other.a, self.b + other.b)
        return Quaternion(self.a + other, self.b) if isinstance(other, Real) else NotImplemented

    def __mul__(self, other):
        if isinstance(other, Quaternion):
            a, b, c, d = self.a, self.b, other.a, other.b
            return Quaternion(a * c - b * d.conjugate(), a * d + b * c.conjugate())
        if isinstance(other, Real):
            return Quaternion(self.a * other, self.b * other)
        return NotImplemented

    # Only a real number is ever on the left of these, and it commutes.
    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * (1 / other)

    def __rtruediv__(self, real):
        return self.conjugate() * (real / abs(self) ** 2)

    def __abs__(self):
        return math.hypot(abs(self.a), abs(self.b))

    def __pow__(self, real):
        return self._in_its_plane(lambda z: z**real)

    def conjugate(self):
        return Quaternion(self.a.conjugate(), -self.b)

    def exp(self):
        return self._in_its_plane(cmath.exp)

    def log(self):
        return self._in_its_plane(cmath.log)

    def sqrt(self):
        return self._in_its_plane(cmath.sqrt)

    def _in_its_plane(self, function):
        """A complex function, with the direction of the imaginary part for i."""
        vector = self - self.a.real
        z = function(complex(self.a.real, abs(vector)))
        return z.real + z.imag * (vector / abs(vector) if abs(vector) else Quaternion(1j))


def from_float_array(array):
    pairs = np.ascontiguousarray(array, float).view(complex)
    return np.frompyfunc(Quaternion, 2, 1)(pairs[..., 0], pairs[..., 1])


def as_float_array(array):
    array = np.asarray(array, object)
    return np.array([(q.a, q.b) for q in array.flat], complex).view(float).reshape(*array.shape, 4)
