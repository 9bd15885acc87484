"""Quaternion arithmetic, elementary functions, rotations and changes of layout.

A quaternion tensor is a real tensor with a last dimension of 4, ordered w, x, y, z. These functions
are exported at the top level, as ``qtorch.mul`` is.
"""
