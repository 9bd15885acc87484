"""The forecast's network, and its training by least squares and QuaternionNewton."""

import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from qtorch import conj, linalg
from qtorch.forecast._methods import OfWindows, Pairs, affine, affine_fit, pairs_of
from qtorch.forecast._progress import Advance
from qtorch.lightning import ForecastNetwork
from qtorch.nn import QMSELoss
from qtorch.nn.functional import widely_linear
from qtorch.optim import QuaternionNewton

MAX_STEPS, _PATIENCE = 30, 8
_HIDDEN_PER_SENSOR = 2
# A step's cost grows with the windows and the sensors. The small nonlinear path needs no more
# windows than these over the sensors, as long as each number in a window has enough of them.
_MAX_WINDOWS, _WINDOWS_PER_INPUT = 12_000, 40
# Several sensors have too many weights for a dense solve.
_CG_ITERATIONS = 50
# The nonlinear path must lower the validation loss by this many dB, and by more on fewer windows
# than these, where the best of its steps wins by chance.
_WORTH_KEEPING, _ENOUGH_WINDOWS = 0.1, 1000


class Training(NamedTuple):
    #: The training and validation loss before any step, and after each.
    losses: list[tuple[float, float]]
    kept_step: int


class Network(OfWindows):
    def __init__(self, taps: int, lead: int, network: ForecastNetwork, kept_step: int = 0) -> None:
        super().__init__(taps, lead)
        self.network, self.kept_step = network, kept_step

    @property
    def hidden(self) -> int:
        return len(self.network.nonlinear.get_parameter("0.weight"))

    @property
    def settings(self) -> str:
        path = ", linear path only" if self.kept_step == 1 else ""
        return f"Newton step {self.kept_step}{path}" if self.kept_step else ""

    def predict(self, windows: Tensor) -> Tensor:
        forecasts: Tensor = self.network(windows)
        return forecasts

    def for_lead(self, lead: int, known: Tensor) -> Self:
        """It keeps the hidden features, and refits all that is linear in them."""
        network, pairs = copy.deepcopy(self.network), pairs_of(known, self.taps, lead)
        if lead != self.lead and self.kept_step != 1:
            _fit_output_weights(network, _thinned(pairs))
        _fit_linear_path(network, pairs)
        return type(self)(self.taps, lead, network, self.kept_step)

    def state(self) -> dict[str, Any]:
        weights = dict(self.network.state_dict())
        return {"weights": weights, "hidden": self.hidden, "kept_step": self.kept_step}

    @classmethod
    def restored(cls, taps: int, lead: int, sensors: int, state: dict[str, Any]) -> Self:
        network = _built(taps, state["hidden"], sensors, 0)
        network.load_state_dict(state["weights"])
        return cls(taps, lead, network, state["kept_step"])


def train_network(
    train: Pairs, val: Pairs, lead: int, seed: int, device: torch.device, advance: Advance
) -> tuple[Network, Training]:
    """Fit the linear path, and then the whole network on ``device`` while ``val`` improves."""
    sensors = train[1].shape[1]
    taps = train[0].shape[1] // sensors
    network = _built(taps, _HIDDEN_PER_SENSOR * sensors, sensors, seed)
    few, judged = _thinned(train), _thinned(val)
    _match_input_scale(network, few[0])
    losses = [_losses(network, few, judged)]
    _fit_linear_path(network, train)
    losses.append(_losses(network, few, judged))
    kept, kept_step = copy.deepcopy(network), 1
    margin = 10 ** (_WORTH_KEEPING * max(_ENOUGH_WINDOWS / len(judged[0]), 1) / 10)
    to_beat = losses[1][1] / margin

    _fit_output_weights(network, few)
    _fit_linear_path(network, few)
    few, judged = ((x.to(device), y.to(device)) for x, y in (few, judged))
    optimizer = QuaternionNewton(network.to(device).parameters(), max_cg_iterations=_CG_ITERATIONS)

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := _loss(network, few)).backward()
        return loss

    for step in range(2, MAX_STEPS + 2):
        optimizer.step(closure)
        losses.append(_losses(network, few, judged))
        advance(1)
        if losses[-1][1] < to_beat:
            kept, kept_step, to_beat = copy.deepcopy(network).cpu(), step, losses[-1][1]
        later = [val_loss for _, val_loss in losses[2:]]  # those of the whole network
        if min(later) < min(later[-_PATIENCE:]):
            break
    return Network(taps, lead, kept, kept_step), Training(losses, kept_step)


def _built(taps: int, hidden: int, sensors: int, seed: int) -> ForecastNetwork:
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        return ForecastNetwork(taps, hidden, sensors).double()


def _thinned(pairs: Pairs) -> Pairs:
    windows, targets = pairs
    most = max(_MAX_WINDOWS // targets.shape[1], _WINDOWS_PER_INPUT * windows[0].numel())
    if len(windows) <= most:
        return windows.contiguous(), targets
    # At random, as a fixed stride could fall in step with the signal's period.
    drawn = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))[:most]
    return windows[drawn], targets[drawn]


def _loss(network: ForecastNetwork, pairs: Pairs) -> Tensor:
    loss: Tensor = QMSELoss()(network(pairs[0]), pairs[1])
    return loss


@torch.no_grad()
def _losses(network: ForecastNetwork, train: Pairs, val: Pairs) -> tuple[float, float]:
    return float(_loss(network, train)), float(_loss(network, val))


@torch.no_grad()
def _match_input_scale(network: ForecastNetwork, windows: Tensor) -> None:
    """A smooth signal's differences are tiny: scale the first weights so that tanh bends."""
    differences = network._differences(windows)
    if differences.any():
        network.nonlinear.get_parameter("0.weight").div_(2 * differences.square().mean().sqrt())


@torch.no_grad()
def _fit_linear_path(network: ForecastNetwork, pairs: Pairs) -> None:
    """Least squares on what the rest of the network leaves. It is Newton's undamped step."""
    (windows, targets), layer = pairs, network.linear
    assert layer.bias is not None
    layer.weight.zero_()
    layer.bias.zero_()
    fit = affine_fit(windows, lambda rows: targets[rows] - network(windows[rows]))
    blocks = fit[:-1].view(layer.in_features, 4, layer.out_features, 4)
    # The sixteen components of a weight give orthogonal real matrices, each of squared norm 4.
    units = torch.eye(16, dtype=fit.dtype).view(16, 4, 4).transpose(0, 1).unsqueeze(2)
    matrices = widely_linear(torch.eye(4, dtype=fit.dtype).unsqueeze(1), units).view(4, 4, 4, 4)
    layer.weight.copy_(torch.einsum("iaob,amcb->moic", blocks, matrices) / 4)
    layer.bias.copy_(fit[-1].view(-1, 4))


@torch.no_grad()
def _fit_output_weights(network: ForecastNetwork, pairs: Pairs) -> None:
    """Least squares on the hidden features. Zero output weights are next to a saddle."""
    windows, targets = pairs
    hidden = network.nonlinear[:2](network._differences(windows))
    both = torch.cat([hidden, targets], 1)
    # The linear path takes up whatever is linear in the window.
    rest = conj(both - affine(windows, affine_fit(windows, both.__getitem__)))
    # Features that the window explains to rounding are no use, and would get huge weights.
    ridge = 1e-7 * hidden.norm() * torch.eye(hidden.shape[1], both.shape[1], dtype=both.dtype)
    rest = torch.cat([rest, torch.nn.functional.pad(ridge.unsqueeze(-1), (0, 3))])
    solution = linalg.lstsq(*rest.split([hidden.shape[1], targets.shape[1]], 1)).solution
    network.nonlinear.get_parameter("2.weight").copy_(conj(solution).transpose(0, 1))
