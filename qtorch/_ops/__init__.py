"""The fast ops. They assume operands that the public functions have already checked.

Each holds its plain formula or its algorithms, the declarations of its kernels, its autograd
Function, its sample and, if its kernels beat what a compiler makes of plain ops, its registered
operator. These terms recur:

- *plain ops* are torch's own differentiable ops, which every tracer and transform supports;
- a matrix's *real form* is the real matrix with a 4×4 block for each quaternion;
- *planes* are the eight real tensors of :mod:`qtorch._core.eight`;
- ``g`` is the gradient of an op's output.
"""
