"""Solvers of the damped system (H + λD) δ = −∇f, for any curvature H."""
