"""The matrix product out[..., m, n] = Σₖ product(a[..., m, k], b[..., n, k])."""

from qtorch._ops.matmul import samples as samples
from qtorch._ops.matmul.op import contract as contract
from qtorch._ops.matmul.plan import plan_product as plan_product
