"""Sample calls of every public op, layer, model, filter, optimizer and metric, a file a family.

``qtorch doctor`` runs these rows on a device, and ``tests/contract`` holds them to the contract.
"""

import torch

from qtorch._cases import (
    algebra,
    calculus,
    converted,
    equivariant,
    kernels,
    learners,
    linalg,
    maps,
    models,
    norms,
    pointwise,
    products,
    sequences,
)
from qtorch._cases.case import Case

OPS = [*algebra.rows(), *linalg.rows(), *calculus.rows()]
LAYERS = [
    case
    for family in (products, maps, norms, sequences, pointwise, equivariant, models, converted)
    for case in family.rows()
]
LEARNERS = [*learners.rows()]
SAMPLED = [*kernels.rows()]
CASES = OPS + LAYERS + LEARNERS + SAMPLED


def cases_for(device: torch.device) -> list[Case]:
    return [*OPS, *LAYERS, *LEARNERS, *kernels.rows(device.type)]
