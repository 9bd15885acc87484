"""Muon and SOAP on a weight's whole real form, by dense decompositions."""

import torch

from qtorch.optim import QuaternionMuon, QuaternionSOAP
from tests import oracles as ref


def stepped(kind, gradients, group=None, **options):
    """Where weights end from zero, at ``lr=1``, for gradients ``(steps, weights, *shape)``."""
    params = [torch.zeros_like(g, requires_grad=True) for g in gradients[0]]
    optimizer = kind([{"params": params, **(group or {})}], **{"lr": 1.0} | options)
    for step in gradients:
        for p, g in zip(params, step, strict=True):
            p.grad = g.clone()
        optimizer.step()
    return [p.detach() for p in params]


def adam(gradients, quaternion):
    mean = square = total = 0
    for t, g in enumerate(gradients, 1):
        mean = 0.9 * mean + 0.1 * g
        square = 0.999 * square + 0.001 * (g.square().mean(-1, True) if quaternion else g.square())
        total = total - mean / (1 - 0.9**t) / ((square / (1 - 0.999**t)).sqrt() + 1e-8)
    return total


def _forms(gradients):
    """Real matrices, how many reals an entry has, and the way back."""
    if gradients.ndim == 3:
        return gradients, 1, lambda matrix: matrix
    return ref.real_form(gradients), 4, ref.from_real_form


def muon(gradients, momentum=0.95, nesterov=True):
    forms, size, back = _forms(gradients)
    mean = total = 0
    for g in forms:
        mean = momentum * mean + g
        u, s, vh = torch.linalg.svd(g + momentum * mean if nesterov else mean, full_matrices=False)
        s = s / s[::size].norm()
        for _ in range(5):
            s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
        total = total - 0.2 * max(g.shape) ** 0.5 * (u * s) @ vh
    return back(total)


def soap(gradients, sides=(0, 1), nesterov=True, due=lambda step: True):
    """A side has exact eigenvectors until its average can have full rank."""
    forms, size, back = _forms(gradients)
    shape = forms.shape[1:]
    bases, grams = [torch.eye(n).double() for n in shape], [0, 0]

    def per_entry(matrix):
        return matrix.square().unflatten(0, (-1, size)).unflatten(2, (-1, size)).mean((1, 3))

    mean, total, squares = 0, 0, per_entry(0 * forms[0])
    for t, g in enumerate(forms, 1):
        for side in sides:
            x = g.T if side else g
            grams[side] = 0.95 * grams[side] + 0.05 * x @ x.T
            if (t - 1) * shape[1 - side] < shape[side]:
                new = _structured(torch.linalg.eigh(grams[side]).eigenvectors.flip(1), size)
            elif due(t):
                new = _iterated(bases[side], grams[side], size)
            else:
                continue
            shares = size * per_entry(bases[side].T @ new)
            squares = squares @ shares if side else shares.T @ squares
            bases[side] = new
        if sides and due(t):
            largest = torch.maximum(0.001 * g.square().sum() / size, squares.max())
            squares = squares.clamp(min=1e-8 * largest)
        u, v = bases
        mean = 0.9 * mean + 0.1 * g
        squares = 0.999 * squares + 0.001 * per_entry(u.T @ g @ v)
        ahead = (0.9 * mean + 0.1 * g) / (1 - 0.9 ** (t + 1)) if nesterov else mean / (1 - 0.9**t)
        scale = (squares / (1 - 0.999**t)).sqrt() + 1e-8
        total = total - u @ (u.T @ ahead @ v / torch.kron(scale, torch.ones(size, size))) @ v.T
    return back(total)


def _iterated(basis, gram, size):
    image = (gram / (gram.norm() / size**0.5) + 1e-6 * torch.eye(len(gram)).double()) @ basis
    order = (basis * image).sum(0)[::size].argsort(descending=True)
    return torch.linalg.qr(image.unflatten(1, (-1, size))[:, order].flatten(1)).Q


def _structured(vectors, size):
    """The real form of a unitary matrix, whose columns span the same spaces in fours."""
    if size == 1:
        return vectors
    mixed = (vectors.unflatten(1, (-1, 4)) * ref.randn(4)).sum(2)
    return ref.real_form(ref.gram_schmidt(mixed.unflatten(0, (-1, 4)).transpose(1, 2)))


ORACLES = {QuaternionMuon: muon, QuaternionSOAP: soap}
