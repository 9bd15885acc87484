"""The filters as plain loops from their definitions, on numpy-quaternion."""

import numpy as np
import quaternion
import torch

from tests.oracles import UNITS, Q, T, from_real_form, real_form


def regressors(x, taps, widely):
    """Rows in the order of a filter's weight: involution, then input, then tap."""
    padded = np.concatenate([np.zeros((taps - 1, x.shape[1]), np.quaternion), Q(x)])
    rows = np.stack([padded[t : t + taps][::-1].T.ravel() for t in range(len(x))])
    return np.concatenate([mu * rows / mu for mu in UNITS.values()], 1) if widely else rows


def solve(matrix, rhs):
    return Q(from_real_form(torch.linalg.solve(real_form(T(matrix)), real_form(T(rhs[:, None])))))[
        :, 0
    ]


def gram(rows):
    return (rows.conj()[:, None] * rows).sum(-1)


def loop(layer, x, d):
    """The outputs, and the weights after each sample, of a fresh filter with these settings."""
    xs, d = regressors(x, layer.taps, layer.widely_linear), Q(d)
    kind, size = type(layer).__name__, xs.shape[1]
    history, outputs = [np.zeros((d.shape[1], size), np.quaternion)], []
    squashed = getattr(layer, "activation", None)

    def respond(w, u):
        linear = (w * u).sum(-1)
        return (
            quaternion.from_float_array(np.tanh(quaternion.as_float_array(linear)))
            if squashed
            else linear
        )

    for t, u in enumerate(xs):
        w = history[-1]
        outputs.append(respond(history[max(t + 1 - layer.horizon, 0)], u))
        y = respond(w, u)
        if kind == "QLMS":
            error = Q(T(d[t] - y) * (1 - T(y) ** 2)) if squashed else d[t] - y
            step = (
                layer.step / (layer.eps + np.sum(np.abs(u) ** 2))
                if layer.normalized
                else layer.step
            )
            w = (1 - layer.step * layer.leak) * w + step * error[:, None] * u.conj()
        elif kind == "QRLS":  # the weighted least-squares solution, solved afresh
            shares = layer.forgetting ** np.arange(t, -1, -1)
            seen = xs[: t + 1].T
            r = (seen[:, None] * shares * seen.conj()).sum(
                -1
            ) + layer.regularization * layer.forgetting ** (t + 1) * np.eye(size)
            w = np.stack(
                [
                    solve(r, (seen * shares * wanted.conj()).sum(-1)).conj()
                    for wanted in d[: t + 1].T
                ]
            )
        else:
            first = max(t + 1 - layer.order, 0)
            rows = xs[first : t + 1]
            system = gram(rows) + layer.eps * np.eye(len(rows))
            errors = d[first : t + 1].T - (w[:, None] * rows).sum(-1)
            w = w + layer.step * np.stack(
                [(rows.T * solve(system, e.conj())).sum(-1).conj() for e in errors]
            )
        history.append(w)
    weights = np.stack(history[1:])
    weights = T(weights.conj() if layer.convention == "H" else weights)
    weights = weights.view(len(x), d.shape[1], -1, x.shape[1], layer.taps, 4).transpose(1, 2)
    return T(np.stack(outputs)), weights if layer.widely_linear else weights[:, 0]
