"""Recognising the classes of a package without importing it."""

import sys


def loaded_classes(package: str, *names: str) -> tuple[type, ...]:
    """Until a package is imported, its classes have no instances."""
    module = sys.modules.get(package)
    return tuple(getattr(module, name) for name in names if hasattr(module, name))
