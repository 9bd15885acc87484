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

    energies, level = (np.abs(xs) ** 2).sum(1), 0

    def setting(name, automatic):
        return automatic if getattr(layer, name) == "auto" else getattr(layer, name)

    def respond(w, u):
        linear = (w * u).sum(-1)
        return Q(T(linear).tanh()) if squashed else linear

    for t, u in enumerate(xs):
        w = history[-1]
        outputs.append(respond(history[max(t + 1 - layer.horizon, 0)], u))
        y = respond(w, u)
        level = max(0.999 * level, energies[t])
        if kind == "QLMS":
            error = Q(T(d[t] - y) * (1 - T(y) ** 2)) if squashed else d[t] - y
            step = setting("step", 0.25)
            kept = 1 - step * layer.leak
            if layer.normalized:
                step /= setting("eps", 1e-9 * level) + energies[t]
            elif layer.step == "auto":
                step /= level
            w = kept * w + step * error[:, None] * u.conj()
        elif kind == "QRLS":  # the weighted least-squares solution, solved afresh
            shares = layer.forgetting ** np.arange(t, -1, -1)
            seen = xs[: t + 1].T
            r = (seen[:, None] * shares * seen.conj()).sum(-1) + setting(
                "regularization", 0.01 * energies[0] / size
            ) * layer.forgetting ** (t + 1) * np.eye(size)
            w = np.stack(
                [
                    solve(r, (seen * shares * wanted.conj()).sum(-1)).conj()
                    for wanted in d[: t + 1].T
                ]
            )
        else:
            first = max(t + 1 - layer.order, 0)
            rows = xs[first : t + 1]
            system = gram(rows) + setting("eps", 1e-9 * level) * np.eye(len(rows))
            errors = d[first : t + 1].T - (w[:, None] * rows).sum(-1)
            w = w + layer.step * np.stack(
                [(rows.T * solve(system, e.conj())).sum(-1).conj() for e in errors]
            )
        history.append(w)
    weights = np.stack(history[1:])
    weights = T(weights.conj() if layer.convention == "H" else weights)
    weights = weights.view(len(x), d.shape[1], -1, x.shape[1], layer.taps, 4).transpose(1, 2)
    return T(np.stack(outputs)), weights if layer.widely_linear else weights[:, 0]
