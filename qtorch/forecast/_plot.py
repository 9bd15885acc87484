"""The forecast's picture: the signal with its predictions, and the learning curves."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from qtorch.forecast._filters import Prediction
from qtorch.forecast._network import Training
from qtorch.lightning import RecordingDataModule

_SHOWN_SAMPLES, _CURVE_POINTS = 100, 40
_COLOURS = {"last_value": "0.6", "qlms": "C0", "wl_qlms": "C2", "qrls": "C1", "network": "C3"}


def plot_forecast(
    path: Path,
    data: RecordingDataModule,
    known: int,
    predictions: Mapping[str, Prediction],
    gains: Mapping[str, float],
    training: Training,
) -> None:
    samples, channels = data.recording
    # A column's name is plain text, whatever dollar signs or scripts it holds.
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(12, 7), layout="constrained")
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 2))[0]
        shown = torch.arange(known, min(known + _SHOWN_SAMPLES, len(samples)))
        panels = left.subplots(len(channels), sharex=True)
        for component, (axes, channel) in enumerate(
            zip(panels, channels, strict=True), 4 - len(channels)
        ):
            axes.plot(shown, samples[shown, component], "k.-", lw=1, ms=4, label="signal", zorder=3)
            for name, prediction in predictions.items():
                values = (prediction.values[shown] * data.scale + data.mean)[:, component]
                axes.plot(
                    shown, values, color=_COLOURS[name], lw=1, label=f"{name}: {gains[name]:.2f} dB"
                )
            axes.set_ylabel(channel[:30])
            axes.ticklabel_format(useOffset=False)
        panels[0].set_title(f"The first scored samples, forecast {data.horizon} ahead")
        panels[-1].set_xlabel("sample")
        left.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=3,
            frameon=False,
        )
        errors, steps = right.subplots(2)
        _plot_errors(errors, data.signal, data.taps + data.horizon - 1, known, predictions)
        _plot_training(steps, training)
        figure.savefig(path, dpi=110)


def _plot_errors(
    axes: Axes, signal: Tensor, first: int, known: int, predictions: Mapping[str, Prediction]
) -> None:
    spans = torch.arange(first, len(signal)).tensor_split(min(_CURVE_POINTS, len(signal) // 8))
    for name, prediction in predictions.items():
        errors = (prediction.values - signal).square().sum(-1)
        means = torch.stack([errors[span].mean() for span in spans])
        axes.plot([int(span[-1]) for span in spans], _decibels(means), color=_COLOURS[name], lw=1)
    axes.axvspan(known, len(signal), color="0.93", zorder=0)
    axes.set(
        title="Error along the recording (shaded: scored)", xlabel="sample", ylabel="mean |e|² (dB)"
    )


def _plot_training(axes: Axes, training: Training) -> None:
    axes.plot(_decibels(torch.tensor(training.losses)), ".-", label=["training", "validation"])
    axes.axvline(training.kept_step, color="0.5", ls=":", label="kept")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="The network under QuaternionNewton", xlabel="step", ylabel="mean |e|² (dB)")
    axes.legend(frameon=False)


def _decibels(power: Tensor) -> Tensor:
    return 10 * power.clamp(min=1e-32).log10()
