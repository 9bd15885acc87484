"""The matrix product out[..., m, n] = Σₖ product(a[..., m, k], b[..., n, k])."""

from qtorch._ops.matmul.op import contract as contract
from qtorch._ops.matmul.op import contract_if_small as contract_if_small
