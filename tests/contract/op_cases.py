from qtorch._cases import OPS

ALGEBRA = [c for c in OPS if c.differentiable and not c.takes and "calculus" not in c.name]
LINALG = []
