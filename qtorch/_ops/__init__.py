"""The fast ops, on operands that their public faces have checked.

Each holds its algorithms, its autograd Function and, if it has kernels, its registered operator.
"""
