"""Kernels for CUDA, in Triton. They compute in at least float32, whatever they load and store.

A float argument is annotated as float64, or Triton would round it to float32. An integer that is 1
arrives as a constant, so none has a tensor's methods.
"""
