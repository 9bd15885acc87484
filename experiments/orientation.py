"""Orientation from an inertial sensor, by a recurrent network and by integrating its gyroscope."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import qtorch
from experiments.report import Report, markdown, panels
from experiments.sources import required
from experiments.study import Study
from experiments.twins import Family
from qtorch.data import read_recording
from qtorch.lightning import TensorDataModule
from qtorch.metrics import GeodesicError

_HINT = (
    "Give a table with the columns gx, gy, gz, ax, ay, az, mx, my, mz, qw, qx, qy, qz, such as a "
    "trial of BROAD from https://github.com/dlaidig/broad"
)
_DEGREES = 180 / math.pi


class OrientationDataModule(TensorDataModule):
    """Sequences of three sensors ``(time, 3, 4)`` and of orientations ``(time, 4)``.

    The first 60% of the recording is cut into overlapping training sequences. The next 15% is one
    sequence for validation, and the last 25% one for testing.

    Args:
        path: a file for :func:`qtorch.data.read_recording`.
        gyroscope: its three columns, in rad/s.
        accelerometer: its three columns.
        magnetometer: its three columns.
        orientation: the columns w, x, y, z of the rotation from the sensor's frame to the world's.
        rate: rows a second.
        stride: this many rows are averaged into one step.
        length: steps in a training sequence.
        batch_size: sequences in a batch.
    """

    def __init__(
        self,
        path: str | None = None,
        gyroscope: Sequence[str | int] = ("gx", "gy", "gz"),
        accelerometer: Sequence[str | int] = ("ax", "ay", "az"),
        magnetometer: Sequence[str | int] = ("mx", "my", "mz"),
        orientation: Sequence[str | int] = ("qw", "qx", "qy", "qz"),
        rate: float = 2000 / 7,
        stride: int = 4,
        length: int = 50,
        batch_size: int = 32,
    ) -> None:
        super().__init__(batch_size)
        self.path, self.columns = path, (gyroscope, accelerometer, magnetometer, orientation)
        self.rate, self.stride, self.length = rate, stride, length

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        path = required(self.path, _HINT)
        rows = torch.stack([read_recording(path, columns) for columns in self.columns], 1)
        steps = len(rows) // self.stride
        edges = [int(0.6 * steps), int(0.75 * steps)]
        if edges[0] < self.length:
            raise ValueError(f"{path}: {len(rows)} rows are too few for a length of {self.length}")
        grouped = rows[: steps * self.stride].unflatten(0, (steps, self.stride))
        sensors, truth = grouped[:, :, :3].mean(1), grouped[:, -1, 3]
        scale = sensors[: edges[0]].square().sum(-1, keepdim=True).mean(0).sqrt().clamp(min=1e-30)
        #: The gyroscope in the test part at its full rate, and the true orientation just before.
        self.test_turning = qtorch.imag(grouped[edges[1] :, :, 0].flatten(0, 1))
        self.test_start = truth[edges[1] - 1]
        inputs, targets = ((t.float().tensor_split(edges)) for t in (sensors / scale, truth))
        x, y = (t[0].unfold(0, self.length, 2).movedim(-1, 1) for t in (inputs, targets))
        return {
            "train": (x, y),
            "val": (inputs[1][None], targets[1][None]),
            "test": (inputs[2][None], targets[2][None]),
        }


class OrientationNetwork(nn.Module):
    """An LSTM of ``width`` real channels, and a dense layer to one unit quaternion a step."""

    def __init__(self, quaternion: bool = True, width: int = 64) -> None:
        super().__init__()
        family = Family(quaternion)
        self.entry, inputs = family.entry(3, dim=2)
        self.recurrent = family("LSTM", inputs, width, batch_first=True)
        self.output = family("Linear", width, 4)

    def forward(self, sensors: Tensor) -> Tensor:
        states, _ = self.recurrent(self.entry(sensors))
        return qtorch.normalize(self.output(states).flatten(2))


def integrate(start: Tensor, turning: Tensor, rate: float) -> Tensor:
    """The orientation after each of a gyroscope's readings ``(time, 3)``."""
    orientations = [start]
    for turn in qtorch.from_rotvec(turning / rate):
        orientations.append(qtorch.mul(orientations[-1], turn))
    return torch.stack(orientations[1:])


def compare(study: Study) -> Report:
    entries = {name: study.enter(name, each, keep=True) for name, each in study.twins().items()}
    rows = [[name, *entry.row("test_angle", 1, _DEGREES)] for name, entry in entries.items()]
    data = entries["quaternion"].runs[0].data
    sensors, (truth,) = data.splits["test"]
    with torch.no_grad():
        estimates = {name: entry.runs[0].model(sensors)[0] for name, entry in entries.items()}
    baseline = "gyroscope, from the true start"
    integrated = integrate(data.test_start, data.test_turning, data.rate)
    estimates[baseline] = integrated[data.stride - 1 :: data.stride].float()
    rows.append([baseline, "", "", f"{_DEGREES * GeodesicError()(estimates[baseline], truth):.1f}"])

    figure, axes = panels(1, 1)
    seconds = torch.arange(len(truth)) * data.stride / data.rate
    for name, estimate in estimates.items():
        angles = qtorch.to_rotvec(qtorch.mul(qtorch.conj(estimate), truth)).norm(dim=-1)
        axes.plot(seconds, _DEGREES * angles, label=name, lw=1)
    axes.set(xlabel="seconds into the test part", ylabel="error (degrees)")
    figure.legend(frameon=False, ncols=4, loc="outside upper center")
    return Report(markdown(["method", "weights", "rate", "error (degrees)"], rows), figure)
