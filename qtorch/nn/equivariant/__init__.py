"""Layers that turn with their input."""

__all__: list[str] = []
