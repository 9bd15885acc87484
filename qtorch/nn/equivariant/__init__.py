"""Rotation-equivariant layers: rotating the input rotates the output in the same way.

Rotating a sensor by the quaternion μ takes each reading x to x^μ = μ x μ⁻¹, which keeps the real
part and rotates the vector part. These layers obey f(x^μ) = f(x)^μ for any weights, so a network of
them that ends in :class:`Invariants` gives the same answer at every orientation of the sensor.
"""

from qtorch.nn.equivariant._conv import Conv1d
from qtorch.nn.equivariant._gate import Gate
from qtorch.nn.equivariant._invariants import Invariants
from qtorch.nn.equivariant._linear import Linear
from qtorch.nn.equivariant._norm import Norm
from qtorch.nn.equivariant._product import Product

__all__ = ["Conv1d", "Gate", "Invariants", "Linear", "Norm", "Product"]
