"""The real model that a converted one should equal, built without qtorch."""

import copy

import torch

from tests import oracles as ref


def real_weight(layer, weight):
    """Each quaternion as the 4×4 block of its product from the left."""
    if getattr(layer, "transposed", False):
        blocks = torch.einsum("io...a,abc->iboc...", weight, ref.TABLE.to(weight))
    else:
        blocks = torch.einsum("oi...a,abc->ocib...", weight, ref.TABLE.to(weight))
    real = blocks.flatten(2, 3).flatten(0, 1)
    return real.T if type(layer).__name__.endswith("Conv1D") else real


def real_state(model):
    """Differentiable in the converted model's parameters."""
    state = {}
    for key, value in model.state_dict(keep_vars=True).items():
        path, _, name = key.rpartition(".")
        if name.startswith("quaternion_"):
            value = real_weight(model.get_submodule(path), value)
        if value.numel():  # or it is a placeholder
            state[key.replace("quaternion_", "")] = value
    return state


def with_weights_of(converted, original):
    twin = copy.deepcopy(original)
    twin.load_state_dict(real_state(converted))
    return twin.train(converted.training)
