"""Kernels for CUDA, in Triton. They compute in at least float32, whatever they load and store.

Each function that an op declares is a planner. It reads only its arguments' layouts, compiles,
and returns a function of the same arguments that does no more than allocate and launch.
A kernel's float argument is annotated as float64, or Triton would round it to float32.
"""
