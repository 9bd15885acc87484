"""Kernels for the CPU. Importing one loads Numba, so that waits for its first use."""
