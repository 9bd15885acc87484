"""Curvature as an operator, and what is computed from its products."""
