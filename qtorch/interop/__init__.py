"""Convert real models to quaternion ones and back, and load other quaternion libraries' weights.

:func:`to_quaternion` gives an existing torch model quaternion weights without a change to its code,
and :func:`conversion_table` reports what it did. :func:`to_real` rewrites a quaternion model in
torch's own layers, for tools and machines that do not know qtorch.
"""

from qtorch.interop._import import import_weights
from qtorch.interop._table import conversion_table
from qtorch.interop._to_quaternion import to_quaternion
from qtorch.interop._to_real import to_real

__all__ = ["conversion_table", "import_weights", "to_quaternion", "to_real"]
