"""The forecast's network, and its training by least squares and QuaternionNewton."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from qtorch import conj, linalg
from qtorch.data._series import Signal
from qtorch.forecast._methods import Pairs, WindowMethod, affine, affine_fit, pairs_of, pieces
from qtorch.forecast._progress import Advance
from qtorch.lightning import ForecastNetwork
from qtorch.nn import QMSELoss
from qtorch.nn.functional import widely_linear
from qtorch.optim import QuaternionNewton

#: The training and the validation loss before any step, and after each.
Losses = list[tuple[float, float]]

# Training stops after so many Newton steps, or so many in a row without a better validation loss.
MAX_STEPS, _PATIENCE = 30, 8
# The number of the step that fits the linear path alone, before QuaternionNewton's steps.
_LINEAR_STEP = 1
_HIDDEN_PER_SENSOR = 2
# A Newton step's cost grows with the windows and the sensors, so it sees _MAX_WINDOWS / sensors
# windows, or _WINDOWS_PER_INPUT for each real number in a window if that is more.
_MAX_WINDOWS, _WINDOWS_PER_INPUT = 12_000, 40
# Several sensors have too many weights for a dense solve.
_CG_ITERATIONS = 50
# The nonlinear path is kept if it lowers the validation loss by this many dB. Below
# _ENOUGH_WINDOWS the margin grows in proportion, since the best step could then win by chance.
_MARGIN_DB, _ENOUGH_WINDOWS = 0.1, 1000


class Network(WindowMethod):
    """A trained ForecastNetwork. ``kept_step`` is the step of its weights, or 0 if unknown."""

    def __init__(self, taps: int, lead: int, network: ForecastNetwork, kept_step: int = 0) -> None:
        super().__init__(taps, lead)
        self.network, self.kept_step = network, kept_step

    @property
    def settings(self) -> str:
        path = ", linear path only" if self.kept_step == _LINEAR_STEP else ""
        return f"Newton step {self.kept_step}{path}" if self.kept_step else ""

    def predict(self, windows: Tensor) -> Tensor:
        return self.network(windows)

    def for_lead(self, lead: int, known: Signal) -> Self:
        """Keep the hidden layer, and refit the output weights and the linear path."""
        network, pairs = copy.deepcopy(self.network), pairs_of(known, self.taps, lead)
        if lead != self.lead and self.kept_step != _LINEAR_STEP:
            _fit_output_weights(network, _subsampled(pairs))
        _fit_linear_path(network, pairs)
        return type(self)(self.taps, lead, network, self.kept_step)

    def state(self) -> dict[str, Any]:
        weights = dict(self.network.state_dict())
        hidden = len(weights["nonlinear.0.weight"])
        return {"weights": weights, "hidden": hidden, "kept_step": self.kept_step}

    @classmethod
    def restored(cls, taps: int, lead: int, sensors: int, state: dict[str, Any]) -> Self:
        network = _built(taps, state["hidden"], sensors, 0)
        network.load_state_dict(state["weights"])
        return cls(taps, lead, network, state["kept_step"])


def train_network(
    train: Pairs, val: Pairs, lead: int, seed: int, device: torch.device, advance: Advance
) -> tuple[Network, Losses]:
    """Fit the linear path, and then the whole network on ``device`` while ``val`` improves."""
    sensors = train[1].shape[1]
    taps = train[0].shape[1] // sensors
    network = _built(taps, _HIDDEN_PER_SENSOR * sensors, sensors, seed)
    train_subset, val_subset = _subsampled(train), _subsampled(val)
    _match_input_scale(network, train_subset[0])
    losses = [_losses(network, train_subset, val_subset)]
    _fit_linear_path(network, train)
    losses.append(_losses(network, train_subset, val_subset))
    kept, kept_step = copy.deepcopy(network), _LINEAR_STEP
    margin = 10 ** (_MARGIN_DB * max(_ENOUGH_WINDOWS / len(val_subset[0]), 1) / 10)
    to_beat = losses[_LINEAR_STEP][1] / margin

    _fit_output_weights(network, train_subset)
    _fit_linear_path(network, train_subset)
    train_subset, val_subset = ((x.to(device), y.to(device)) for x, y in (train_subset, val_subset))
    optimizer = QuaternionNewton(network.to(device).parameters(), max_cg_iterations=_CG_ITERATIONS)

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := _loss(network, train_subset)).backward()
        return loss

    for step in range(_LINEAR_STEP + 1, _LINEAR_STEP + 1 + MAX_STEPS):
        optimizer.step(closure)
        losses.append(_losses(network, train_subset, val_subset))
        advance(1)
        if losses[-1][1] < to_beat:
            kept, kept_step, to_beat = copy.deepcopy(network).cpu(), step, losses[-1][1]
        later = [val_loss for _, val_loss in losses[_LINEAR_STEP + 1 :]]
        if min(later) < min(later[-_PATIENCE:]):
            break
    return Network(taps, lead, kept, kept_step), losses


def _built(taps: int, hidden: int, sensors: int, seed: int) -> ForecastNetwork:
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        return ForecastNetwork(taps, hidden, sensors).double()


def _subsampled(pairs: Pairs) -> Pairs:
    windows, targets = pairs
    most = max(_MAX_WINDOWS // targets.shape[1], _WINDOWS_PER_INPUT * windows[0].numel())
    rows = (~targets.isnan()).flatten(1).any(1).nonzero()[:, 0]
    if len(rows) > most:
        # At random, as a fixed stride could fall in step with the signal's period.
        rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:most]]
    return windows[rows].contiguous(), targets[rows]


def _loss(network: ForecastNetwork, pairs: Pairs) -> Tensor:
    forecasts, targets = network(pairs[0]), pairs[1]
    if (gaps := targets.isnan()).any():
        forecasts, targets = forecasts * ~gaps, targets.nan_to_num()
    return QMSELoss()(forecasts, targets)


@torch.no_grad()
def _losses(network: ForecastNetwork, train: Pairs, val: Pairs) -> tuple[float, float]:
    return float(_loss(network, train)), float(_loss(network, val))


@torch.no_grad()
def _match_input_scale(network: ForecastNetwork, windows: Tensor) -> None:
    """Scale the first weights, since a smooth signal's tiny differences would keep tanh linear."""
    differences = network._differences(windows)
    if differences.any():
        network.nonlinear.get_parameter("0.weight").div_(2 * differences.square().mean().sqrt())


@torch.no_grad()
def _fit_linear_path(network: ForecastNetwork, pairs: Pairs) -> None:
    """Fit the linear path to the residual of the others by least squares: one exact Newton step."""
    (windows, targets), layer = pairs, network.linear
    assert layer.bias is not None
    layer.weight.zero_()
    layer.bias.zero_()
    rest = torch.cat([targets[rows] - network(windows[rows]) for rows in pieces(windows)])
    fit = affine_fit(windows, rest)
    blocks = fit[:-1].view(layer.in_features, 4, layer.out_features, 4)
    # A widely linear weight's sixteen components give orthogonal real 4×4 matrices, each of squared
    # norm 4. Projecting each block of the real fit onto those gives the components.
    units = torch.eye(16, dtype=fit.dtype).view(16, 4, 4).transpose(0, 1).unsqueeze(2)
    matrices = widely_linear(torch.eye(4, dtype=fit.dtype).unsqueeze(1), units).view(4, 4, 4, 4)
    layer.weight.copy_(torch.einsum("iaob,amcb->moic", blocks, matrices) / 4)
    layer.bias.copy_(fit[-1].view(-1, 4))


@torch.no_grad()
def _fit_output_weights(network: ForecastNetwork, pairs: Pairs) -> None:
    """Fit the output weights by least squares. At zero, Newton would start beside a saddle."""
    windows, targets = pairs
    hidden = network.nonlinear[:2](network._differences(windows))
    both = torch.cat([hidden, targets], 1)
    # Remove whatever is linear in the window, since the linear path will fit that.
    rest = conj(both - affine(windows, affine_fit(windows, both))).nan_to_num()
    # Features that the window explains to rounding are no use, and would get huge weights.
    ridge = 1e-7 * hidden.norm() * torch.eye(hidden.shape[1], both.shape[1], dtype=both.dtype)
    rest = torch.cat([rest, torch.nn.functional.pad(ridge.unsqueeze(-1), (0, 3))])
    solution = linalg.lstsq(*rest.split([hidden.shape[1], targets.shape[1]], 1)).solution
    network.nonlinear.get_parameter("2.weight").copy_(conj(solution).transpose(0, 1))
