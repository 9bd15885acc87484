"""The equivariant layers, sixteen channels at a time, on parts ``(positions, 4, channels)``."""
