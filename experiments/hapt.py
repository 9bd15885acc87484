"""Activities from a phone that may be turned any way: what building the symmetry in is worth."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

import qtorch
from experiments.record import COSTS, Entry
from experiments.report import Report, draw_against_weights, markdown, panels
from experiments.study import VALIDATE_LAST, Settings, Study
from qtorch.lightning import HAPTDataModule
from qtorch.models import EquivariantClassifier

_SCORES = {"as worn": "test_accuracy/as_worn", "turned": "test_accuracy/turned"}
#: Learning every orientation is slow, so that network also gets this many times the steps.
_MORE_STEPS = 4
#: Standard deviations along each axis: of the accelerometer in g, and of the gyroscope in rad/s.
_OFFSETS = 0.03, 0.02


class InvariantsNetwork(nn.Sequential):
    """The plain convolutional network, on eight hand-made series that no rotation changes."""

    def __init__(self, num_classes: int, widths: list[int]) -> None:
        super().__init__(
            _Invariants(), EquivariantClassifier(2, num_classes, widths, quaternion=False)
        )


class _Invariants(nn.Module):
    """Each sensor's length, its parts along and across gravity, and two products of the sensors."""

    def forward(self, input: Tensor) -> Tensor:
        vectors = qtorch.imag(input)
        acceleration, spin = vectors.unbind(1)
        up = nn.functional.normalize(acceleration.mean(1, keepdim=True), dim=-1)
        along = (vectors * up[:, None]).sum(-1)
        across = vectors - along[..., None] * up[:, None]
        twist = (torch.linalg.cross(acceleration, spin) * up).sum(-1)
        products = torch.stack([(acceleration * spin).sum(-1), twist], 1)
        return torch.stack([vectors.norm(dim=-1), along, across.norm(dim=-1), products], -1)


class Miscalibrated(HAPTDataModule):
    """Gives each test window a random offset of its own in each sensor, as other phones would.

    Args:
        in_training: whether the training windows get one too, a new one each time.
    """

    def __init__(self, in_training: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.in_training = in_training

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer is not None and self.trainer.training and not self.in_training:
            return batch
        offsets = torch.randn(len(batch[0]), 2, 1, 3) * torch.tensor(_OFFSETS).view(2, 1, 1)
        return batch[0] + qtorch.pure(offsets), batch[1]


def variants(study: Study) -> dict[str, Settings]:
    twins = study.twins("widths")
    found = {"equivariant": twins.pop("quaternion")}
    sizes = {name.removeprefix("real, "): settings for name, settings in twins.items()}
    found |= {f"plain CNN, {size}": settings for size, settings in sizes.items()}
    for size, settings in sizes.items():
        found[f"CNN on random turns, {size}"] = {**settings, "data.turn": True}
    longer = {"trainer.max_steps": _MORE_STEPS * study.settled({}, 0)["trainer"]["max_steps"]}
    found[f"CNN on random turns for {_MORE_STEPS}× the steps, same width"] = {
        **found["CNN on random turns, same width"],
        **longer,
    }
    for size, settings in sizes.items():
        arguments = {"num_classes": -1, "widths": study.network_arguments(settings)["widths"]}
        network = {"class_path": f"{__name__}.InvariantsNetwork", "init_args": arguments}
        found[f"CNN on invariants, {size}"] = {"model.network": network}
    return found


def compare(study: Study) -> Report:
    trial = {"data.val_fraction": 0.2, **VALIDATE_LAST}
    figure, (top, bottom) = panels(2, 2, height=7)
    rows, networks, entered = [], variants(study), {}
    for share, fraction, row in (("all", 1.0, top), ("a tenth", 0.1, bottom)):
        part = {"data.train_fraction": fraction}
        entered[share] = {
            name: study.enter(f"{name}; {share}", {**settings, **part}, trial)
            for name, settings in networks.items()
        }
        for name, each in entered[share].items():
            scores = [each.score(metric, 1, 100) for metric in _SCORES.values()]
            rows.append([share, name, *each.costs(), *scores])
        for axes, (test, metric) in zip(row, _SCORES.items(), strict=True):
            draw_against_weights(axes, entered[share], metric, 100)
            axes.set(title=f"{share} of the data, tested {test}", ylabel="test accuracy, %")
    figure.legend(*top[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    table = markdown(["training data", "network", *COSTS, *_SCORES], rows)
    return Report(f"{table}\n{_with_offsets(study, networks, entered['all'])}", figure)


def _with_offsets(
    study: Study, networks: Mapping[str, Settings], entered: Mapping[str, Entry]
) -> str:
    """How much of the invariant networks' accuracy rests on this one phone's calibration."""
    arguments = study.settled({}, 0)["data"]["init_args"]
    places, rows = {"offsets in the test": False, "in training too": True}, []
    for name in ("equivariant", "CNN on invariants, same width"):
        rows.append([name])
        for place, in_training in places.items():
            data = {"class_path": f"{__name__}.Miscalibrated", "init_args": arguments}
            settings = {**networks[name], "data": data, "data.in_training": in_training}
            found = study.repeat(f"{name}; {place}", settings, entered[name].rate)
            rows[-1].append(found.score(_SCORES["turned"], 1, 100))
    return markdown(["network", *places], rows)
