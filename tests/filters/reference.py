"""The filters as plain loops from their definitions, on numpy-quaternion."""

import numpy as np
import torch

from tests.oracles import UNITS, Q, T, from_real_form, real_form


def regressors(x, taps, widely):
    """Rows in the order of a filter's weight: involution, then input, then tap."""
    padded = np.concatenate([Q(torch.zeros(taps - 1, x.shape[1], 4)), Q(x)])
    rows = np.stack([padded[t : t + taps][::-1].T.ravel() for t in range(len(x))])
    return np.concatenate([mu * rows / mu for mu in UNITS.values()], 1) if widely else rows


def solve(matrix, rhs):
    return Q(from_real_form(torch.linalg.solve(real_form(T(matrix)), real_form(T(rhs[:, None])))))[
        :, 0
    ]


def gram(rows):
    return (rows.conj()[:, None] * rows).sum(-1)


def inversion(y, radius):
    """The factors that invert those of y that lie outside a sphere in it. 0 is no sphere."""
    outside = (np.abs(y) > radius) & (radius > 0)
    return np.divide(radius, np.abs(y), out=np.ones(len(y)), where=outside) ** 2


def epochs(layer, x, d, count, start=None):
    """Plain QLMS's weight after passes over a signal, each of which starts with no history."""
    shape = (layer.out_features, layer.in_features, layer.taps, 4)
    w = Q(torch.zeros(shape) if start is None else start).reshape(shape[0], -1)
    for _ in range(count):
        for u, wanted in zip(regressors(x, layer.taps, False), Q(d), strict=True):
            w = w + layer.step * (wanted - (w * u).sum(-1))[:, None] * u.conj()
    return T(w).view(shape)


def loop(layer, x, d):
    """The outputs, and the weights after each sample, of a fresh filter with these settings."""
    xs, d = regressors(x, layer.taps, layer.widely_linear), Q(d)
    kind, size = type(layer).__name__, xs.shape[1]
    history, outputs = [Q(torch.zeros(d.shape[1], size, 4))], []
    squashed = getattr(layer, "activation", None)

    energies = (np.abs(xs) ** 2).sum(1)
    units = {"QRLS": "regularization", "QAffineProjection": "eps"}.get(kind)
    guarded = getattr(layer, units or ("eps" if layer.normalized else "step")) == "auto"
    # Each output's largest |d| before each sample.
    peaks = np.maximum.accumulate(np.pad(np.abs(d), ((1, 0), (0, 0))))

    def setting(name, automatic):
        return automatic if getattr(layer, name) == "auto" else getattr(layer, name)

    def respond(w, u):
        linear = (w * u).sum(-1)
        return Q(T(linear).tanh()) if squashed else linear

    for t, u in enumerate(xs):
        w, known = history[-1], max(t + 1 - layer.horizon, 0)
        outputs.append(respond(history[known], u))
        if guarded and not squashed:
            outputs[-1] = outputs[-1] * inversion(outputs[-1], 2 * peaks[known])
        if guarded:
            radius = 8 * (np.abs(d[t] - respond(w, u)) > 1) if squashed else 2 * peaks[t + 1]
            w = w * inversion((w * u).sum(-1), radius)[:, None]
        y = respond(w, u)
        level = energies[max(t // 512 - 1, 0) * 512 : t + 1].max()
        if kind == "QLMS":
            error = Q(T(d[t] - y) * (1 - T(y) ** 2)) if squashed else d[t] - y
            step = setting("step", 0.01)
            kept = 1 - step * layer.leak
            if layer.normalized:
                step /= setting("eps", 1e-3 * level) + energies[t]
            elif guarded:
                step = 0.25 / level
            w = kept * w + step * error[:, None] * u.conj()
        elif kind == "QRLS":  # the weighted least-squares solution, solved afresh
            shares = layer.forgetting ** np.arange(t, -1, -1)
            seen, starts = xs[: t + 1].T, (np.abs(xs) > 0).argmax(0)
            # An automatic prior starts to fade when its tap is first excited.
            prior = 1e-9 * np.abs(xs[starts, range(size)]) ** 2 / layer.forgetting**starts
            prior = setting("regularization", np.where(prior > 0, prior, 1))
            # As rows of the problem, since its normal equations would lose a small prior.
            rows = np.sqrt(prior * layer.forgetting ** (t + 1)) * np.eye(size) * np.quaternion(1)
            rows = np.concatenate([(seen * np.sqrt(shares)).T, rows]).conj()
            wanted = np.concatenate([d[: t + 1] * np.sqrt(shares)[:, None], 0 * w.T]).conj()
            fit = torch.linalg.lstsq(real_form(T(rows)), real_form(T(wanted)), driver="gels")
            w = Q(from_real_form(fit.solution)).conj().T
        else:
            first = max(t + 1 - layer.order, 0)
            rows = xs[first : t + 1]
            system = gram(rows) + setting("eps", 1e-3 * level) * np.eye(len(rows))
            errors = d[first : t + 1].T - (w[:, None] * rows).sum(-1)
            w = w + layer.step * np.stack(
                [(rows.T * solve(system, e.conj())).sum(-1).conj() for e in errors]
            )
        history.append(w)
    weights = np.stack(history[1:])
    weights = T(weights.conj() if layer.convention == "H" else weights)
    weights = weights.view(len(x), d.shape[1], -1, x.shape[1], layer.taps, 4).transpose(1, 2)
    return T(np.stack(outputs)), weights if layer.widely_linear else weights[:, 0]
