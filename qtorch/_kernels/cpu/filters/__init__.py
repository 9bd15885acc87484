"""The adaptive filters' compiled loop.

Arithmetic is in float64. Weights are ``(out, 4, N)`` and the delay line ``(4, length)``, newest
first, so that each component is contiguous and the loops over the regressor vectorise.
"""
