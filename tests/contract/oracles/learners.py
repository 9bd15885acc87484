"""The filters, the optimizers and the metrics."""

import numpy as np
import torch
from scipy.stats import rankdata
from torch.nn.functional import one_hot

from qtorch.filters import QLMS
from tests import oracles as ref
from tests.contract.oracles.ops import rotation
from tests.filters.reference import loop, regressors
from tests.optim import kronecker_oracles
from tests.oracles import Q, T


def filtered(layer, x, d):
    return torch.stack([loop(layer, *stream)[0] for stream in zip(x, d, strict=True)])


def wiener(x, d, taps):
    """The least squares of u* w* = d*, for the regressors u."""
    rows = ref.real_form(ref.conj(T(regressors(x, taps, False))))
    solution = torch.linalg.lstsq(rows, ref.real_form(ref.conj(d))).solution
    return ref.adjoint(ref.from_real_form(solution)).unflatten(1, (-1, taps))


def step_limits(x, taps):
    u = T(regressors(x, taps, False))
    rows, energies = ref.real_form(ref.conj(u)), u.square().sum((1, 2))
    largest = torch.linalg.eigvalsh(rows.T @ rows / len(u))[-1]
    return 2 / largest, 2 / (energies.mean() + largest / 2), 2 / energies.max()


def adam(gradients, betas=(0.9, 0.999), eps=1e-8, weight_decay=0, amsgrad=False, unit=False, **_):
    weight = torch.zeros_like(gradients[0]) + unit * ref.unit("1")
    mean = square = largest = torch.zeros(())
    for t, g in enumerate(gradients, 1):
        g = ref.mul(ref.conj(weight), g)[..., 1:] if unit else g + weight_decay * weight
        mean = betas[0] * mean + (1 - betas[0]) * g
        square = betas[1] * square + (1 - betas[1]) * g.square().mean(-1, True)
        largest = square.maximum(largest) if amsgrad else square
        step = -0.1 * mean / (1 - betas[0] ** t) / ((largest / (1 - betas[1] ** t)).sqrt() + eps)
        turn = T(np.exp(Q(torch.nn.functional.pad(step, (1, 0))))) if unit else None
        weight = ref.mul(weight, turn) if unit else weight + step
    return weight


def each_weight(oracle):
    return lambda gradients: 0.1 * torch.stack([oracle(g) for g in gradients.unbind(1)])


def to_the_teacher(start, x, teacher, steps, **_):
    return teacher - start


def angle(p, q):
    p, q = (rotation(t.detach().double()) for t in (p, q))
    return (p.inv() * q).magnitude().mean()


def possible_ranks(scores, target, known=None):
    """For each row, every rank that the true answer takes in some order of its ties."""
    kept = torch.ones_like(scores, dtype=torch.bool) if known is None else ~known
    scores = np.where(kept | one_hot(target, scores.shape[1]).bool(), -scores.double(), np.nan)
    best, worst = (rankdata(scores, how, axis=1, nan_policy="omit") for how in ("min", "max"))
    return [np.arange(best[place], worst[place] + 1) for place in enumerate(target.tolist())]


def over_ranks(value):
    return lambda *batch: np.mean([value(ranks).mean() for ranks in possible_ranks(*batch)])


ERRORS = {
    "QuaternionMSE": lambda p, q: np.mean(np.abs(Q(p) - Q(q)) ** 2),
    "PredictionGain": lambda p, q: (
        10 * np.log10(np.sum(np.abs(Q(q)) ** 2) / np.sum(np.abs(Q(p) - Q(q)) ** 2))
    ),
    "GeodesicError": angle,
}
RANKINGS = {
    "MeanReciprocalRank": over_ranks(lambda ranks: 1 / ranks),
    "HitsAtK": over_ranks(lambda ranks: ranks <= 10),
    "MeanRank": over_ranks(lambda ranks: ranks),
}
ORACLES = {
    **dict.fromkeys(["filters.QLMS", "filters.QRLS", "filters.QAffineProjection"], filtered),
    "filters.QLMS differentiated": lambda x, d: loop(QLMS(2, 1, 2), x, d)[0],
    "filters.wiener": wiener,
    "filters.step_limits": step_limits,
    "optim.QuaternionAdam": adam,
    "optim.QuaternionMuon": each_weight(kronecker_oracles.muon),
    "optim.QuaternionSOAP": each_weight(kronecker_oracles.soap),
    **dict.fromkeys(["optim.QuaternionCG", "optim.QuaternionNewton"], to_the_teacher),
    **{f"metrics.{name}": oracle for name, oracle in (ERRORS | RANKINGS).items()},
}
