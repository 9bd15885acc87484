"""The fast ops, on operands that their public faces have checked.

Each holds its algorithms, its autograd Function and, if its kernels beat what a compiler makes
of plain ops, its registered operator.
"""
