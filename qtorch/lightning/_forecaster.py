"""The network that ``qtorch forecast`` trains, and its checkpoint."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_quaternion
from qtorch._core.devices import float64_device, has_float64
from qtorch.data._attitudes import continuous_signs
from qtorch.data._sensors import components, windows_of
from qtorch.lightning._data.recording import RecordingDataModule
from qtorch.lightning._supervised import QuaternionRegressor
from qtorch.lightning._trained import OptimizerCallable
from qtorch.nn import QLinear, QWidelyLinear

# Version 1 has one sensor, and no sensor_sizes.
_FORMAT_VERSION = 2


class ForecastNetwork(nn.Module):
    """A small network that forecasts a quaternion signal from a window of its latest samples.

    For a window x, oldest sample first, whose last sample is x[-1]::

        forecast = x[-1] + L(x) + N(x[:-1] − x[-1])

    L is a :class:`~qtorch.nn.QWidelyLinear` layer, and N has one hidden layer with tanh. N sees
    only differences from the last sample, so a drifting signal cannot saturate it. Both start at
    zero, so an untrained network repeats the last sample.

    Args:
        taps: the number of samples in a window.
        hidden: the number of hidden quaternions in N.
        sensors: the number of quaternions in a sample.

    Shape:
        - input: ``(*, taps * sensors, 4)``, sample after sample
        - output: ``(*, sensors, 4)``

    Example:
        >>> from qtorch.lightning import ForecastNetwork
        >>> window = torch.arange(12.0).view(3, 4)
        >>> ForecastNetwork(taps=3)(window).tolist()
        [[8.0, 9.0, 10.0, 11.0]]
    """

    def __init__(self, taps: int = 8, hidden: int = 2, sensors: int = 1) -> None:
        super().__init__()
        check_count("taps", taps, 1)
        check_count("sensors", sensors, 1)
        self.linear = QWidelyLinear(taps * sensors, sensors)
        output = QLinear(hidden, sensors, bias=False)
        self.nonlinear = nn.Sequential(QLinear((taps - 1) * sensors, hidden), nn.Tanh(), output)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(output.weight)

    def forward(self, window: Tensor) -> Tensor:
        check_quaternion("window", window)
        features, sensors = self.linear.in_features, self.linear.out_features
        if window.shape[-2:-1] != (features,):
            raise ValueError(
                f"the network has taps={features // sensors} and sensors={sensors}, but the window "
                f"has shape {tuple(window.shape)}: give the network and the data the same taps "
                "and sensors"
            )
        linear, last = self.linear(window), window[..., -sensors:, :]
        return last + linear + self.nonlinear(self._differences(window))

    def _differences(self, window: Tensor) -> Tensor:
        samples = window.unflatten(-2, (-1, self.linear.out_features))
        return (samples[..., :-1, :, :] - samples[..., -1:, :, :]).flatten(-3, -2)


class Forecaster(QuaternionRegressor):
    """The model that ``qtorch forecast`` trains: a :class:`ForecastNetwork` and its data's scale.

    Calling it runs the network on scaled windows, and :meth:`forecast` works in the recording's own
    units. It computes in float64. Moving it to a device without float64, as a Trainer does on a
    Mac, casts it to float32.

    A :class:`RecordingDataModule` that feeds it must have its ``taps`` and ``horizon``. If that
    reads a file of named columns, it takes this model's channels, mean and scale.

    A comparison's own is ``qtorch.forecast.load(folder).network``. A checkpoint holds only tensors
    and plain values, including these arguments, so ``Forecaster.load_from_checkpoint(path)`` needs
    nothing else.

    Args:
        channels: the names of the columns, three or four for each sensor.
        mean: four numbers for each sensor, subtracted from its components before the network.
        scale: four numbers for each sensor, which the components are then divided by.
        taps: the number of samples in a window.
        hidden: the number of hidden quaternions.
        horizon: how many samples ahead it forecasts.
        format_version: the version of the checkpoint's format. Loading sets it, and one that is
            too new is refused.
        optimizer: as for :class:`QuaternionRegressor`. It is not saved.
        sensor_sizes: how many of the channels each sensor has, if there are several sensors.

    Shape:
        - input: scaled windows, ``(*, taps * sensors, 4)``
        - output: scaled forecasts, ``(*, sensors, 4)``

    Example:
        Before training, it repeats the last sample of each window:

        >>> from qtorch.lightning import Forecaster
        >>> model = Forecaster(["x", "y", "z"], mean=[0, 5, 5, 5], scale=[1, 2, 2, 2], taps=2)
        >>> model.forecast(qtorch.pure(torch.tensor([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])))
        tensor([[0., 4., 5., 6.],
                [0., 7., 8., 9.]])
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
        format_version: int = 1,
        optimizer: OptimizerCallable | None = None,
        sensor_sizes: Sequence[int] | None = None,
    ) -> None:
        if format_version > _FORMAT_VERSION:
            raise ValueError(
                f"this checkpoint has format version {format_version}, and this qtorch reads up to "
                f"{_FORMAT_VERSION}: upgrade qtorch"
            )
        sizes = [len(channels)] if sensor_sizes is None else list(sensor_sizes)
        if sum(sizes) != len(channels) or max(sizes) > 4:
            raise ValueError(
                f"sensor_sizes must divide the {len(channels)} channels into threes and fours, got "
                f"{sensor_sizes}"
            )
        super().__init__(ForecastNetwork(taps, hidden, len(sizes)).double(), optimizer)
        self.sensor_sizes = sizes
        self.channels, self.taps, self.horizon = list(channels), taps, horizon
        self.mean, self.scale = [float(v) for v in mean], [float(v) for v in scale]
        plain = ("channels", "mean", "scale", "taps", "horizon", "sensor_sizes")
        stored = {name: getattr(self, name) for name in plain}
        self.save_hyperparameters(stored | {"hidden": hidden, "format_version": _FORMAT_VERSION})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of 0.1.0 has one sensor.
        super().__setstate__({"sensor_sizes": [len(state["channels"])]} | state)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, RecordingDataModule):
            return
        if (data.taps, data.horizon) != (self.taps, self.horizon):
            raise ValueError(
                f"the data has taps={data.taps} and horizon={data.horizon}, but the Forecaster has "
                f"taps={self.taps} and horizon={self.horizon}: give the data those"
            )
        names = "channels", "sensor_sizes", "mean", "scale"
        data._adopt({name: getattr(self, name) for name in names})

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As :meth:`torch.nn.Module.to`, but in float32 on a device that has no float64."""
        options = {name: value for name, value in kwargs.items() if name != "memory_format"}
        probe = torch.empty(0, dtype=torch.float32, device=self.device).to(*args, **options)
        if not has_float64(probe.device):
            self.float()
        return super().to(*args, **kwargs)

    @torch.no_grad()
    def forecast(self, samples: Tensor) -> Tensor:
        """Forecast from every window of a recording, in the recording's own units.

        Args:
            samples: ``(T, 4)``, or ``(T, sensors, 4)`` with several sensors, for T ≥ ``taps``.

        Returns:
            T − ``taps`` + 1 forecasts, each shaped as a sample. Row n forecasts sample
            n + ``taps`` − 1 + ``horizon``, so the last row lies in the future. A series of
            attitudes is given continuous signs first, on the side of ``mean``.
        """
        check_quaternion("samples", samples)
        sensors = len(self.sensor_sizes)
        sample = (4,) if sensors == 1 else (sensors, 4)
        if samples.shape[1:] != sample or len(samples) < self.taps:
            raise ValueError(
                f"samples must have shape (T, {', '.join(map(str, sample))}) with T at least "
                f"{self.taps}, got {tuple(samples.shape)}"
            )
        signal = samples.to(float64_device(self.device)).double().flatten(1)
        if 4 in self.sensor_sizes:
            places = components(self.sensor_sizes)
            signs = continuous_signs(signal[:, places].cpu().numpy(), np.take(self.mean, places))
            if signs is not None:
                signal = signal.clone()
                signal[:, places] *= signal.new_tensor(signs)
        mean, scale = signal.new_tensor(self.mean), signal.new_tensor(self.scale)
        scaled = self._cast((signal - mean) / scale).to(self.device).unflatten(1, (sensors, 4))
        outputs: Tensor = self(windows_of(scaled, self.taps)).flatten(1).to(signal.device)
        forecasts = outputs * scale + mean
        forecasts[:, sorted({*range(4 * sensors)} - {*components(self.sensor_sizes)})] = 0
        return forecasts.unflatten(1, sample).to(samples)
