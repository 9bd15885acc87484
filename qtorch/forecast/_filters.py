"""The forecast's adaptive filters, and the settings to choose among."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from qtorch.data._series import Signal
from qtorch.filters import QLMS, QRLS, DivergenceError
from qtorch.forecast._methods import Method, pieces
from qtorch.forecast._progress import Advance, unreported

_STEPS = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 0.5, 1.0)
_FORGETTING = (1.0, 0.9999, 0.999, 0.995, 0.99)

CANDIDATES: dict[str, list[dict[str, Any]]] = {
    "qlms": [{"step": step, "widely_linear": False} for step in _STEPS],
    "wl_qlms": [{"step": step, "widely_linear": True} for step in _STEPS],
    "qrls": [
        {"forgetting": beta, "widely_linear": widely}
        for widely in (False, True)
        for beta in _FORGETTING
    ],
}


class Filter(Method):
    """An adaptive filter. It learns during every run, and the next run starts from there."""

    def __init__(self, taps: int, lead: int, sensors: int, options: dict[str, Any]) -> None:
        super().__init__(taps, lead)
        self.options, self._has_run = options, False
        common: dict[str, Any] = dict(options, horizon=lead, dtype=torch.float64, device="cpu")
        self.layer = (
            QLMS(sensors, sensors, taps, normalized=True, **common)
            if "step" in options
            else QRLS(sensors, sensors, taps, **common)
        )
        # Like the network, it starts as the last-value forecast.
        weight = self.layer.weight
        (weight[0] if options["widely_linear"] else weight)[:, :, 0, 0].fill_diagonal_(1)
        self.layer.set_weight(weight)

    @property
    def settings(self) -> str:
        if "step" in self.options:
            return f"normalized, step {self.options['step']}"
        kind = "widely" if self.options["widely_linear"] else "strictly"
        return f"{kind} linear, forgetting {self.options['forgetting']}"

    @torch.no_grad()
    def run(self, signal: Signal, advance: Advance = unreported) -> Tensor:
        samples, targets = signal.samples, signal.targets(self.taps + self.lead - 1)
        forecasts = samples.new_zeros(len(samples) + self.lead, *samples.shape[1:])
        self.layer.reset(weights=False)
        self.layer.nonfinite = "raise" if targets is samples else "skip"
        # A trained filter fills its delay line first: adapting to the zeros would spoil it.
        start = self.taps - 1 if self._has_run else 0
        self.layer(samples[:start])
        x, d, y = (
            samples[start : -self.lead],
            targets[start + self.lead :],
            forecasts[start + self.lead : -self.lead],
        )
        try:
            for rows in pieces(x[:, None].expand(-1, self.taps, -1, -1)):
                y[rows] = self.layer(x[rows], d[rows])
                advance(len(y[rows]))
        except DivergenceError as error:
            raise ValueError(
                "some samples are so far beyond the training rows' scale that a filter overflows. "
                "If they mark gaps, give them as the missing option"
            ) from error
        forecasts[-self.lead :] = self.layer(samples[-self.lead :])
        advance(start + self.lead)
        self._has_run = True
        return forecasts

    def for_lead(self, lead: int, known: Signal) -> Self:
        return type(self)(self.taps, lead, self.layer.in_features, self.options)

    def state(self) -> dict[str, Any]:
        layer = dict(self.layer.state_dict())
        del layer["past_weights"]  # which grow with the lead, and which each run sets afresh
        return {"options": self.options, "layer": copy.deepcopy(layer)}

    @classmethod
    def restored(cls, taps: int, lead: int, sensors: int, state: dict[str, Any]) -> Self:
        method = cls(taps, lead, sensors, state["options"])
        method.layer.load_state_dict({**state["layer"], "past_weights": method.layer.past_weights})
        method._has_run = True
        return method
