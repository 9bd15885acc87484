"""Elementwise quaternion functions. Users reach them at the top level, as ``qtorch.mul``."""
