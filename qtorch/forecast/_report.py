"""What a run found, as tables in the recording's own units."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
from torch import Tensor

from qtorch._core.provenance import Source
from qtorch.data._sensors import distinct
from qtorch.data._series import Series
from qtorch.forecast._band import LEVEL
from qtorch.forecast._network import Losses
from qtorch.forecast._winner import Outlook, Winner


@dataclass
class Report:
    source: str
    winner: Winner
    series: Series
    #: The scaled readings ``(T, channels)``, with NaN for each that is no target.
    truth: Tensor
    #: No row before this one is scored.
    first_scored: int
    #: Each method's scaled forecasts of all the rows, ``(T, channels)``.
    forecasts: dict[str, Tensor]
    settings: dict[str, str]
    outlooks: list[Outlook]
    #: Only a comparison has the next three fields. Applying a stored model leaves them empty.
    kept_step: int = 0
    losses: Losses = field(default_factory=list)
    #: Further entries for metrics.json.
    facts: dict[str, Any] = field(default_factory=dict)
    origin: Source = field(default_factory=lambda: Source(None))

    @property
    def is_comparison(self) -> bool:
        return bool(self.losses)

    @property
    def names(self) -> list[str]:
        return distinct(self.winner.setup.channels)

    @cached_property
    def values(self) -> Tensor:
        """The readings in the order of time, ``(T, channels)``, with NaN at gaps."""
        return self.series.of_channels(self.series.signal.readings)

    @cached_property
    def scored(self) -> Tensor:
        """The rows that have a scored reading."""
        return (~self.truth[self.first_scored :].isnan()).any(1).nonzero()[:, 0] + self.first_scored

    def in_units(self, scaled: Tensor) -> Tensor:
        mean, scale = self.winner.setup.moments()
        return scaled * scale + mean

    @cached_property
    def scores(self) -> pd.DataFrame:
        truth, scale = self.truth[self.first_scored :], self.winner.setup.moments()[1]
        rows = {}
        for name, forecasts in self.forecasts.items():
            scored = forecasts[self.first_scored :]
            errors = (
                (_errors(scored, truth).square().sum(0) / (~truth.isnan()).sum(0)).sqrt() * scale
            ).tolist()
            rows[name] = [gain(scored, truth), *errors, self.settings[name]]
        columns = ["gain_db", *(f"rmse {name}" for name in self.names), "settings"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("method")

    def predictions(self, rows: slice = slice(None)) -> pd.DataFrame:
        scored = self.scored[rows]
        parts = {"true": self.values[scored]}
        for name, forecasts in self.forecasts.items():
            parts[name] = self.in_units(forecasts[scored])
        table = {
            f"{prefix} {name}": column
            for prefix, values in parts.items()
            for name, column in zip(self.names, values.numpy().T, strict=True)
        }
        return pd.DataFrame({"row": self.series.rows[scored.numpy()], **table})

    @cached_property
    def future(self) -> pd.DataFrame:
        """Each sample's forecast is that of the shortest lead that reaches it."""
        # Every channel is forecast from all, so one that is stale makes them all less sure.
        scale = self.winner.setup.moments()[1]
        rows, drift = [], float((self.series.drift(LEVEL) / scale.numpy()).max())
        for step in range(self.winner.setup.horizon):
            values, half_width, held = next(o for o in self.outlooks if len(o.values) > step)
            half_width = half_width + drift
            row = {"row": self.series.total + step, "ahead": step + 1}
            parts = {"forecast": half_width.new_zeros(()), "low": -half_width, "high": half_width}
            for prefix, offset in parts.items():
                names = [f"{prefix} {name}" for name in self.names]
                row |= zip(names, self.in_units(values[step] + offset).tolist(), strict=True)
            rows.append({**row, "band held": held})
        return pd.DataFrame(rows)

    def metrics(self) -> dict[str, Any]:
        scores, setup = self.scores, self.winner.setup
        errors = scores.iloc[:, 1:-1].set_axis(self.names, axis=1)
        found = {
            "gain_db": scores["gain_db"].to_dict(),
            "rmse": errors.to_dict("index"),
            "settings": {name: text for name, text in self.settings.items() if text},
            "best": self.winner.name,
            "band": {"level": LEVEL, "held": self.outlooks[-1].held},
            "source": self.source,
            "channels": setup.channels,
            "sensor_sizes": setup.sensor_sizes,
            "rows": self.series.total,
            "scored_rows": len(self.scored),
            "taps": setup.taps,
            "horizon": setup.horizon,
            **self.facts,
        }
        return _for_json(found)


def gain(forecasts: Tensor, truth: Tensor) -> float:
    """The prediction gain in dB. Unlike the PredictionGain metric, it takes any channel count."""
    power = truth.masked_fill(truth.isnan(), 0).square().sum()
    return float(10 * (power / _errors(forecasts, truth).square().sum()).log10())


def _errors(forecasts: Tensor, truth: Tensor) -> Tensor:
    return (forecasts - truth).masked_fill(truth.isnan(), 0)


def _for_json(value: Any) -> Any:
    """JSON has no infinity, which an exact forecast scores, and no NaN."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
