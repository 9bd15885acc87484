"""No loader skips a weight in silence, between a converted model and the real one."""

import copy

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.func import functional_call

import qtorch
from qtorch.interop import to_quaternion
from tests.interop.references import real_state
from tests.interop.test_to_quaternion import built, each_layer
from tests.oracles import close, randn


def pair(real):
    return [to_quaternion(real, weights="fresh") for _ in range(2)]


@each_layer
def test_a_real_model_refuses_a_converted_state(name):
    real, _ = built(name)
    with pytest.raises(RuntimeError, match="size mismatch"):
        real.load_state_dict(pair(real)[0].state_dict(), strict=False)


@each_layer
def test_a_converted_model_loads_real_weights_only_if_they_have_structure(name):
    real, _ = built(name)
    source, model = pair(real)
    for strict in (True, False):
        with pytest.raises(RuntimeError, match=r"real \S*weight.* no quaternion structure"):
            model.load_state_dict(real.state_dict(), strict=strict)
    for state in (real_state(source), model.state_dict() | real_state(source)):
        model = pair(real)[0]
        model.load_state_dict(state)
        close(model.state_dict(), source.state_dict(), 0)


def test_a_real_weight_that_has_no_place_is_refused():
    layer = pair(nn.Linear(8, 8))[0]
    with pytest.raises(RuntimeError, match=r"real form has shape \(8, 8\)"):
        layer.load_state_dict({"weight": torch.eye(4)}, strict=False)
    qtorch.nn.utils.prune(layer, "quaternion_weight", 0.5)
    with pytest.raises(RuntimeError, match="pruned"):
        layer.load_state_dict({"weight": torch.eye(8)}, strict=False)
    layer.load_state_dict(layer.state_dict())


def dense():
    return nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 4)).double()


def test_states_are_averaged_and_need_no_placeholders():
    a, b = pair(dense())
    expected = {key: (p + b.get_parameter(key)) / 2 for key, p in a.named_parameters()}
    averaged = torch.optim.swa_utils.AveragedModel(a, use_buffers=True)
    for model in (a, b):
        averaged.update_parameters(model)
    for own, other in zip(a.state_dict().values(), b.state_dict().values(), strict=True):
        own.lerp_(other, 0.5)
    b.load_state_dict(expected, assign=True)
    for model in (averaged.module, a, b):
        close(dict(model.named_parameters()), expected)


def test_functional_call_takes_a_state_dict():
    (model, other), x = pair(dense()), randn(3, 8)
    states = [m.state_dict() for m in (model, other)]
    close(functional_call(model, states[1], x), other(x))
    stacked = {key: torch.stack([state[key] for state in states]) for key in sorted(states[0])}
    outputs = torch.func.vmap(lambda state: functional_call(model, state, x))(stacked)
    close(outputs, torch.stack([model(x), other(x)]))
    close(states[1], other.state_dict(), 0)


@each_layer
def test_functional_call_refuses_real_weights(name):
    real, arguments = built(name)
    with pytest.raises(RuntimeError, match="would be lost"):
        functional_call(pair(real)[0], real.state_dict(), tuple(arguments))


def test_a_distributed_checkpoint_loads_through_wrappers():
    source, model = pair(dense())
    wrapped = copy.copy(model)
    wrapped[1] = torch.compile(model[1], backend="eager")
    set_model_state_dict(torch.compile(wrapped, backend="eager"), get_model_state_dict(source))
    close([*model.parameters()], [*source.parameters()], 0)
