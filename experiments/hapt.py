"""Activities from a phone that may be turned any way: what building the symmetry in is worth."""

import sys

import torch
from torch import Tensor, nn

import qtorch
from experiments.contest import COSTS, Contest
from experiments.report import Report, draw_against_weights, markdown, panels
from experiments.study import Settings, Study
from qtorch.models import EquivariantClassifier

_SCORES = {"as worn": "test_accuracy/as_worn", "turned": "test_accuracy/turned"}
#: A real network's step is this many times as quick, so it also gets that many more.
_MORE_STEPS = 4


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


def variants(study: Study) -> dict[str, Settings]:
    twins = study.twins("widths")
    found = {"equivariant": twins.pop("quaternion")}
    sizes = {name.removeprefix("real, "): settings for name, settings in twins.items()}
    found |= {f"plain CNN, {size}": settings for size, settings in sizes.items()}
    steps = _MORE_STEPS * study.settled({}, 0)["trainer"]["max_steps"]
    sizes[f"same width, {_MORE_STEPS}× the steps"] = {
        **sizes["same width"],
        "trainer.max_steps": steps,
    }
    for size, settings in sizes.items():
        found[f"CNN on random turns, {size}"] = {**settings, "data.turn": True}
    for size, settings in sizes.items():
        arguments = {"num_classes": -1, "widths": study.network_arguments(settings)["widths"]}
        network = {"class_path": f"{__name__}.InvariantsNetwork", "init_args": arguments}
        others = {key: value for key, value in settings.items() if "network" not in key}
        found[f"CNN on invariants, {size}"] = others | {"model.network": network}
    return found


def compare(study: Study) -> Report:
    only_at_the_end = {"trainer.check_val_every_n_epoch": sys.maxsize}
    contest = Contest(study, {"data.val_fraction": 0.2, **only_at_the_end})
    figure, (top, bottom) = panels(2, 2, height=7)
    rows = []
    for share, fraction, row in (("all", 1.0, top), ("a tenth", 0.1, bottom)):
        entered = {
            name: contest.enter(f"{name}; {share}", {**settings, "data.train_fraction": fraction})
            for name, settings in variants(study).items()
        }
        for name, each in entered.items():
            scores = [each.score(metric, 1, 100) for metric in _SCORES.values()]
            rows.append([share, name, *each.costs(), *scores])
        for axes, (test, metric) in zip(row, _SCORES.items(), strict=True):
            draw_against_weights(axes, entered, metric, 100)
            axes.set(title=f"{share} of the data, tested {test}", ylabel="test accuracy, %")
    top[1].legend()
    return Report(markdown(["training data", "network", *COSTS, *_SCORES], rows), figure)
