"""The network that ``qtorch forecast`` trains, and its checkpoint."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_quaternion
from qtorch._core.devices import float64_device, has_float64
from qtorch.lightning._supervised import QuaternionRegressor
from qtorch.lightning._trained import OptimizerCallable
from qtorch.nn import QLinear, QWidelyLinear

_FORMAT_VERSION = 1


class ForecastNetwork(nn.Module):
    """From a window ``(*, taps, 4)``, oldest first, to a forecast ``(*, 1, 4)``.

    It adds three terms: the last sample, a widely linear map of the window, and a small tanh
    network. That one sees each sample's difference from the last, so a drift cannot saturate it.
    It starts as the last sample alone.

    Args:
        taps: the window's length.
        hidden: the number of hidden quaternions.
    """

    def __init__(self, taps: int = 8, hidden: int = 2) -> None:
        super().__init__()
        check_count("taps", taps, 1)
        self.linear = QWidelyLinear(taps, 1)
        output = QLinear(hidden, 1, bias=False)
        self.nonlinear = nn.Sequential(QLinear(taps - 1, hidden), nn.Tanh(), output)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(output.weight)

    def forward(self, window: Tensor) -> Tensor:
        check_quaternion("window", window)
        if window.shape[-2:-1] != (self.linear.in_features,):
            raise ValueError(
                f"the network has taps={self.linear.in_features}, but the window has shape "
                f"{tuple(window.shape)}: give the network and the data the same taps"
            )
        linear, last = self.linear(window), window[..., -1:, :]
        forecast: Tensor = last + linear + self.nonlinear(window[..., :-1, :] - last)
        return forecast


class Forecaster(QuaternionRegressor):
    """A :class:`ForecastNetwork` in float64, with what it takes to forecast in a file's own units.

    Its checkpoint holds only tensors and plain values, which are these arguments. Moving it to a
    device without float64, as a Trainer does on a Mac, casts it to float32.

    Args:
        channels: the names of the three or four columns.
        mean: four numbers, subtracted from the components before the network sees them.
        scale: four numbers, which they are then divided by.
        taps: the window's length.
        hidden: the number of hidden quaternions.
        horizon: how many samples ahead it forecasts.
        format_version: that of the checkpoint.
        optimizer: as for :class:`QuaternionRegressor`. It is not saved.
    """

    network: ForecastNetwork

    def __init__(
        self,
        channels: Sequence[str],
        mean: Sequence[float],
        scale: Sequence[float],
        taps: int = 8,
        hidden: int = 2,
        horizon: int = 1,
        format_version: int = _FORMAT_VERSION,
        optimizer: OptimizerCallable | None = None,
    ) -> None:
        if format_version > _FORMAT_VERSION:
            raise ValueError(
                f"this checkpoint has format version {format_version}, and this qtorch reads up to "
                f"{_FORMAT_VERSION}: upgrade qtorch"
            )
        super().__init__(ForecastNetwork(taps, hidden).double(), optimizer)
        self.channels, self.taps, self.horizon = list(channels), taps, horizon
        self.mean, self.scale = [float(v) for v in mean], [float(v) for v in scale]
        plain: dict[str, Any] = {"channels": self.channels, "mean": self.mean, "scale": self.scale}
        plain |= {
            "taps": taps,
            "hidden": hidden,
            "horizon": horizon,
            "format_version": _FORMAT_VERSION,
        }
        self.save_hyperparameters(plain)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As :meth:`torch.nn.Module.to`, but in float32 on a device that has no float64."""
        options = {name: value for name, value in kwargs.items() if name != "memory_format"}
        probe = torch.empty(0, dtype=torch.float32, device=self.device).to(*args, **options)
        if not has_float64(probe.device):
            self.float()
        return super().to(*args, **kwargs)

    @torch.no_grad()
    def forecast(self, samples: Tensor) -> Tensor:
        """Forecasts ``(T − taps + 1, 4)`` from samples ``(T, 4)``, both in the file's units.

        Row n forecasts sample n + ``taps`` − 1 + ``horizon``, so the last row lies in the future.
        """
        check_quaternion("samples", samples)
        if samples.ndim != 2 or len(samples) < self.taps:
            raise ValueError(
                f"samples must have shape (T, 4) with T at least {self.taps}, "
                f"got {tuple(samples.shape)}"
            )
        signal = samples.to(float64_device(self.device)).double()
        mean, scale = signal.new_tensor(self.mean), signal.new_tensor(self.scale)
        windows = self._cast((signal - mean) / scale).to(self.device).unfold(0, self.taps, 1).mT
        forecasts: Tensor = self(windows)[:, 0].to(signal.device) * scale + mean
        forecasts[:, : 4 - len(self.channels)] = 0
        return forecasts.to(samples)
