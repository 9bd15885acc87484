"""Layers that turn with their input: f(x^μ) = f(x)^μ, where x^μ = μ x μ⁻¹.

Turning a sensor by μ leaves each quaternion's real part and rotates its vector part. A network of
these layers that ends in :class:`Invariants` gives the same answer however the sensor is turned.
"""

from qtorch.nn.equivariant._conv import Conv1d
from qtorch.nn.equivariant._gate import Gate
from qtorch.nn.equivariant._invariants import Invariants
from qtorch.nn.equivariant._linear import Linear
from qtorch.nn.equivariant._norm import Norm
from qtorch.nn.equivariant._product import Product

__all__ = ["Conv1d", "Gate", "Invariants", "Linear", "Norm", "Product"]
