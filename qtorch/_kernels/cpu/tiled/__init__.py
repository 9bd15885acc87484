"""The eight-product algorithm in one kernel: spreading, multiplying and gathering, all in cache.

A library's eight products are slow on narrow planes, and need the planes written out to memory.
"""
