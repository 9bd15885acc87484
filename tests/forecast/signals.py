"""Signals to forecast, and NumPy's least squares as an oracle."""

import numpy as np
import pandas as pd


def resonance(rows, channels=3, seed=0):
    """A noisy oscillator in each channel, with units and offsets of its own."""
    x = np.random.default_rng(seed).normal(size=(rows, channels))
    for t in range(2, rows):
        x[t] += 1.6 * x[t - 1] - 0.8 * x[t - 2]
    return x * 10.0 ** (np.arange(channels) % 3 - 1) + 50


def drifting(rows, seed=0):
    """Tones whose pitch keeps moving, which only an adapting filter follows."""
    pitch = np.linspace(0.2, 1.5, rows)[:, None] * [1, 1.3, 0.7]
    noise = np.random.default_rng(seed).normal(size=(rows, 3))
    return np.sin(pitch.cumsum(0)) + 0.01 * noise


def logistic(rows, start=(0.6, 0.7, 0.8)):
    """Each next value is a parabola of the last."""
    values = [np.array(start)]
    for _ in range(rows - 1):
        values.append(3.8 * values[-1] * (1 - values[-1]))
    return np.array(values)


def named(values, names="abc"):
    return pd.DataFrame(values, columns=list(names))


def least_squares(known, values, taps, lead):
    """Fitted to ``known``, the forecasts from each window of ``values``."""

    def design(x):
        return np.array([[*x[t - taps : t].ravel(), 1] for t in range(taps, len(x) + 1)])

    return design(values) @ np.linalg.lstsq(design(known[:-lead]), known[taps + lead - 1 :])[0]


def part(table, prefix):
    return table[[name for name in table if name.startswith(f"{prefix} ")]].to_numpy()
