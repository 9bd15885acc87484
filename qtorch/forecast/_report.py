"""What a run found, as tables in the recording's own units."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from qtorch._core.provenance import Source
from qtorch.data._sensors import distinct
from qtorch.forecast._band import LEVEL
from qtorch.forecast._network import Losses
from qtorch.forecast._winner import Outlook, Winner


@dataclass
class Report:
    source: str
    winner: Winner
    #: The samples as read, ``(T, channels)``.
    values: Tensor
    #: The first row that is scored.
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

    @property
    def truth(self) -> Tensor:
        mean, scale = self.winner.setup.moments()
        return (self.values - mean) / scale

    def in_units(self, scaled: Tensor) -> Tensor:
        mean, scale = self.winner.setup.moments()
        return scaled * scale + mean

    @cached_property
    def scores(self) -> pd.DataFrame:
        truth, scale = self.truth[self.first_scored :], self.winner.setup.moments()[1]
        rows = {}
        for name, forecasts in self.forecasts.items():
            scored = forecasts[self.first_scored :]
            errors = ((scored - truth).square().mean(0).sqrt() * scale).tolist()
            rows[name] = [gain(scored, truth), *errors, self.settings[name]]
        columns = ["gain_db", *(f"rmse {name}" for name in self.names), "settings"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("method")

    def predictions(self, rows: slice = slice(None)) -> pd.DataFrame:
        parts = {"true": self.values[self.first_scored :][rows]}
        for name, forecasts in self.forecasts.items():
            parts[name] = self.in_units(forecasts[self.first_scored :][rows])
        table = {
            f"{prefix} {name}": column
            for prefix, values in parts.items()
            for name, column in zip(self.names, values.numpy().T, strict=True)
        }
        return pd.DataFrame({"row": np.arange(self.first_scored, len(self.values))[rows], **table})

    @cached_property
    def future(self) -> pd.DataFrame:
        """Each sample's forecast is that of the shortest lead that reaches it."""
        rows = []
        for step in range(self.winner.setup.horizon):
            values, half_width, held = next(o for o in self.outlooks if len(o.values) > step)
            row = {"row": len(self.values) + step, "ahead": step + 1}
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
            "rows": len(self.values),
            "taps": setup.taps,
            "horizon": setup.horizon,
            **self.facts,
        }
        return _for_json(found)


def gain(forecasts: Tensor, truth: Tensor) -> float:
    """The prediction gain in dB. Unlike the PredictionGain metric, it takes any channel count."""
    return float(10 * (truth.square().sum() / (forecasts - truth).square().sum()).log10())


def _for_json(value: Any) -> Any:
    """JSON has no infinity, which an exact forecast scores, and no NaN."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
