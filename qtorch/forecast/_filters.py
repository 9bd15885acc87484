"""The forecast's adaptive filters, each with its settings chosen on the training rows."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch.filters import QLMS, QRLS, AdaptiveFilter

_STEPS = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 0.5, 1.0)
_FORGETTING = (1.0, 0.9999, 0.999, 0.995, 0.99)


class Prediction(NamedTuple):
    #: A forecast of every sample of the signal, ``(T, 4)``. Those with no past are zero.
    values: Tensor
    settings: str


def last_value(signal: Tensor, horizon: int) -> Prediction:
    return Prediction(_padded(signal[:-horizon], horizon), "")


def filter_predictions(
    signal: Tensor, known: int, taps: int, horizon: int, channels: int
) -> dict[str, Prediction]:
    """Run the best of each kind over the whole signal, judging on the first ``known`` rows."""

    def predict(layer: AdaptiveFilter, samples: Tensor) -> Tensor:
        layer.double().reset()
        # Like the network, each filter starts as the last-value forecast.
        layer.weight.view(-1)[0] = 1
        layer.set_weight(layer.weight)
        return _padded(layer(samples[:-horizon, None], samples[horizon:, None])[:, 0], horizon)

    def error(candidate: tuple[AdaptiveFilter, str]) -> float:
        # The first half is for settling in.
        errors = predict(candidate[0], signal[:known]) - signal[:known]
        return float(errors[known // 2 :, -channels:].square().sum())

    def lms(widely: bool) -> Iterator[tuple[AdaptiveFilter, str]]:
        for step in _STEPS:
            layer = QLMS(
                1, 1, taps, step=step, normalized=True, widely_linear=widely, horizon=horizon
            )
            yield layer, f"normalized, step {step}"

    def rls() -> Iterator[tuple[AdaptiveFilter, str]]:
        for widely in (False, True):
            for beta in _FORGETTING:
                layer = QRLS(1, 1, taps, forgetting=beta, widely_linear=widely, horizon=horizon)
                yield layer, f"{'widely' if widely else 'strictly'} linear, forgetting {beta}"

    kinds = {"qlms": lms(False), "wl_qlms": lms(True), "qrls": rls()}
    best = {name: min(candidates, key=error) for name, candidates in kinds.items()}
    return {
        name: Prediction(predict(layer, signal), settings)
        for name, (layer, settings) in best.items()
    }


def _padded(forecasts: Tensor, count: int) -> Tensor:
    return torch.nn.functional.pad(forecasts, (0, 0, count, 0))
