"""Recognising the classes of a package without importing it."""

import sys


def loaded_classes(package: str, *names: str) -> tuple[type, ...]:
    """The named classes, or none if the package is not imported: they then have no instances."""
    module = sys.modules.get(package)
    return tuple(getattr(module, name) for name in names if hasattr(module, name))
