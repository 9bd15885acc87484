"""Real models to quaternion ones and back, and other quaternion libraries' weights."""

from qtorch.interop._import import import_weights
from qtorch.interop._table import conversion_table
from qtorch.interop._to_quaternion import to_quaternion
from qtorch.interop._to_real import to_real

__all__ = ["conversion_table", "import_weights", "to_quaternion", "to_real"]
