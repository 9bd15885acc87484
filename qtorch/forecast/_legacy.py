"""The network's own file, which folders of 0.1.0 hold alone, and those of 0.2.0 beside model.pt."""

from typing import Any

import torch

from qtorch.forecast._network import Network
from qtorch.forecast._winner import Lead, Setup, Winner
from qtorch.lightning import Forecaster

CHECKPOINT = "network.ckpt"


def winner_of_checkpoint(stored: dict[str, Any]) -> Winner:
    """The network as the winner, with no past errors."""
    with torch.random.fork_rng(devices=[]):
        model = Forecaster(**stored["hyper_parameters"])
    model.load_state_dict(stored["state_dict"])
    sizes = model.taps, model.horizon
    setup = Setup(model.channels, model.sensor_sizes, model.mean, model.scale, *sizes, [])
    state = Network(*sizes, model.network).state()
    no_errors = torch.empty(0, len(model.channels), dtype=torch.float64)
    return Winner(setup, "network", [Lead(model.horizon, state, no_errors)], state)
