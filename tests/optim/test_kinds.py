"""Which parameters the optimizers take for quaternions, and which for stacks of matrices."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch.nn import Parameter
from torch.nn.utils import prune

from qtorch import interop, nn
from qtorch.optim import (
    QuaternionAdam,
    QuaternionCG,
    QuaternionMuon,
    QuaternionNewton,
    QuaternionSOAP,
    param_groups,
)
from tests.optim.helpers import run, vector
from tests.optim.kronecker_oracles import ORACLES, adam
from tests.oracles import close, randn

FIRST_ORDER = [QuaternionAdam, QuaternionMuon, QuaternionSOAP]
first_order = pytest.mark.parametrize("kind", FIRST_ORDER)
every = pytest.mark.parametrize("kind", [*FIRST_ORDER, QuaternionNewton, QuaternionCG])
both = pytest.mark.parametrize("kind", ORACLES)


def own(**shapes):
    """A module of a user's, or of another library's."""
    module = torch.nn.Module()
    for name, shape in shapes.items():
        module.register_parameter(name, Parameter(randn(*shape)))
    return module


def mixture():
    layers = nn.QLinear(2, 3), torch.nn.Linear(4, 5), own(router=(6, 4), gain=(4,))
    return torch.nn.Sequential(*layers).double()


def feed(optimizer, params, gradients):
    for step in zip(*gradients, strict=True):
        for p, gradient in zip(params, step, strict=True):
            p.grad = gradient.clone()
        optimizer.step()


def moves(optimizer, model, steps=3):
    """By name, each parameter's gradients and how far they moved it."""
    names, params = zip(*model.named_parameters(), strict=True)
    starts, gradients = copy.deepcopy(params), [randn(steps, *p.shape) for p in params]
    feed(optimizer, params, gradients)
    rows = zip(names, gradients, params, starts, strict=True)
    return {name: (g, (p - start).detach()) for name, g, p, start in rows}


def added_later(kind, model):
    optimizer = kind(model[0].parameters(), lr=1.0)
    optimizer.add_param_group({"params": model[1:].parameters()})
    return optimizer


BUILDS = {
    "parameters": lambda kind, model: kind(model.parameters(), lr=1.0),
    "named": lambda kind, model: kind(model.named_parameters(), lr=1.0),
    "groups": lambda kind, model: kind(param_groups(model), lr=1.0),
    "added": added_later,
}


@first_order
@pytest.mark.parametrize("build", BUILDS)
def test_only_our_layers_parameters_are_quaternions(kind, build):
    model = mixture()
    moved = moves(BUILDS[build](kind, model), model)
    for name, (gradients, change) in moved.items():
        quaternion = name.startswith("0")
        if kind in ORACLES and change.ndim - quaternion == 2:
            close(change, ORACLES[kind](gradients), 1e-6)
        else:
            close(change, adam(gradients, quaternion))


def test_newtons_approximate_mode_is_exact_on_a_real_layer():
    layer, x, y = torch.nn.Linear(4, 2, False).double(), randn(20, 4), randn(20, 2)
    optimizer = QuaternionNewton(layer.parameters(), mode="approximate", damping=0.0)
    run(optimizer, lambda: (layer(x) - y).square().sum(), 1)
    close(layer.weight, torch.linalg.lstsq(x, y).solution.T, 1e-8)


@pytest.mark.parametrize("way", ["group", "declared", "pruned"])
def test_users_can_say_that_a_parameter_holds_quaternions(way):
    model = own(rotor=(3, 4), gain=(4,))
    if way == "group":
        groups = [{"params": [model.rotor], "quaternion": True}, {"params": [model.gain]}]
    else:
        model.quaternion_parameters = ("rotor",)
        groups = param_groups(prune.identity(model, "rotor") if way == "pruned" else model)
    for name, (gradients, change) in moves(QuaternionAdam(groups, lr=1.0), model).items():
        close(change, adam(gradients, name != "gain"))


@every
@pytest.mark.parametrize(
    "parameters",
    [
        lambda: torch.nn.Linear(4, 8).parameters(),
        lambda: torch.nn.Sequential(nn.QLinear(2, 1), torch.nn.Linear(4, 4)).parameters(),
        lambda: own(rotation=(5, 4), translation=(5, 3)).parameters(),
    ],
)
def test_unit_refuses_a_mixture_and_changes_nothing(kind, parameters):
    params = list(parameters())
    before = copy.deepcopy(params)
    with pytest.raises(ValueError, match="a group of their own"):
        kind([{"params": params, "unit": True}])
    optimizer = kind([torch.ones(3, requires_grad=True)])
    with pytest.raises(ValueError, match="a group of their own"):
        optimizer.add_param_group({"params": params, "unit": True})
    assert len(optimizer.param_groups) == 1
    close(params, before, 0)


def test_unit_for_all_groups_refuses_a_real_layer_beside_one_of_ours():
    layers = nn.QLinear(1, 1, bias=False), torch.nn.Linear(4, 4)
    groups = [{"params": layer.parameters()} for layer in layers]
    with pytest.raises(ValueError, match="a group of their own"):
        QuaternionAdam(groups, unit=True)


@pytest.mark.parametrize("kind", [QuaternionAdam, QuaternionNewton, QuaternionCG])
def test_unit_takes_a_modules_own_rotations_and_leaves_its_real_layers(kind):
    model = own(rotation=(5, 4), translation=(5, 3))
    kind([model.rotation], unit=True)
    close(model.rotation.norm(dim=-1), torch.ones(5))
    model.rotation.data *= 3
    model.layer = torch.nn.Linear(4, 4)
    before = vector(model.layer)
    kind(param_groups(model), unit=True)
    close(model.rotation.norm(dim=-1), torch.ones(5))
    assert torch.equal(vector(model.layer), before)


def reloaded(optimizer):
    fresh = type(optimizer)(copy.deepcopy(optimizer.param_groups[0]["params"]))
    fresh.load_state_dict(optimizer.state_dict())
    return fresh


@first_order
@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), reloaded]
)
def test_a_copy_without_the_model_keeps_each_kind(kind, steps, duplicate):
    model = mixture()
    optimizer = kind(model.parameters(), lr=1.0)
    moves(optimizer, model, steps)
    copied = duplicate(optimizer)
    twins = copied.param_groups[0]["params"]
    feed(copied, twins, [gradients for gradients, _ in moves(optimizer, model).values()])
    close(twins, list(model.parameters()), 0)


@first_order
def test_a_state_that_took_every_trailing_4_for_a_quaternion_carries_on(kind):
    model = mixture().append(torch.nn.Conv1d(2, 3, 2).double())
    bare = [p.detach().clone().requires_grad_() for p in model.parameters()]
    earlier = kind(bare, lr=1.0)
    feed(earlier, bare, [randn(2, *p.shape) for p in bare])
    state = earlier.state_dict()
    del state["param_groups"][0]["marks"]
    optimizer = kind(model.parameters())
    optimizer.load_state_dict(state)
    starts, moved = copy.deepcopy(bare), moves(optimizer, model)
    feed(earlier, bare, [gradients for gradients, _ in moved.values()])
    for (name, (_, change)), p, start in zip(moved.items(), bare, starts, strict=True):
        becomes_real = kind is QuaternionAdam and p.shape[-1] == 4 and not name.startswith("0")
        assert torch.allclose(change, p - start) != becomes_real


def test_groups_stay_those_that_checkpoints_have():
    model = mixture().extend([torch.nn.Conv1d(2, 3, 2), own(experts=(2, 3, 5))])
    for roles in (False, True):
        assert [len(group["params"]) for group in param_groups(model, roles=roles)] == [4, 5]


# Stacks of matrices.


def one_by_one(kind, gradients, dimensions):
    matrices = gradients.flatten(1, -1 - dimensions).unbind(1)
    return torch.stack([ORACLES[kind](matrix) for matrix in matrices]).view(gradients.shape[1:])


@both
@pytest.mark.parametrize("roles", [False, True])
def test_param_groups_tell_stacks_from_convolutions(kind, roles):
    model = own(experts=(2, 3, 5), layers=(2, 2, 5, 3), rotors=(2, 3, 3, 4), table=(1, 3, 5))
    model.quaternion_parameters = ("rotors",)
    model.real = torch.nn.Conv1d(2, 6, 3, bias=False)
    model.ours = nn.QConv1d(2, 6, 3, bias=False)
    model.equivariant = nn.equivariant.Conv1d(2, 6, 3, bias=False)
    model.mixing = nn.equivariant.Linear(6, 6, bias=False)
    optimizer = kind(param_groups(model.double(), roles=roles), lr=1.0)
    for name, (gradients, change) in moves(optimizer, model).items():
        if name == "table":
            expected = adam(gradients, False)
        elif "." not in name:
            expected = one_by_one(kind, gradients, 2 + (name == "rotors"))
        else:
            expected = ORACLES[kind](gradients.flatten(2, -1 - name.startswith("ours")))
        close(change, expected.view(change.shape), 1e-6)


def test_a_stack_of_a_convolutions_shape_takes_adams_step_and_so_does_that():
    model = torch.nn.Conv1d(2, 6, 3, bias=False).double()
    model.inner = torch.nn.ParameterList([randn(6, 2, 3)])
    optimizer = QuaternionMuon(param_groups(model, roles=True), lr=1.0)
    for gradients, change in moves(optimizer, model).values():
        close(change, adam(gradients, False).view(change.shape), 1e-6)


@pytest.mark.parametrize("build", ["parameters", "groups"])
def test_a_converted_convolution_is_one_matrix_of_quaternions(build):
    model = interop.to_quaternion(torch.nn.Conv1d(8, 12, 2, bias=False).double(), weights="nearest")
    ((gradients, change),) = moves(BUILDS[build](QuaternionMuon, model), model).values()
    close(change.flatten(1, 2), ORACLES[QuaternionMuon](gradients.flatten(2, 3)), 1e-6)


@both
@pytest.mark.parametrize("build", ["parameters", "groups"])
def test_a_widely_linear_weight_is_a_stack_of_four(kind, build):
    model = copy.deepcopy(nn.QWidelyLinear(2, 3, bias=False).double())
    ((gradients, change),) = moves(BUILDS[build](kind, model), model).values()
    close(change, one_by_one(kind, gradients, 3), 1e-6)


@both
@pytest.mark.parametrize("stacked", [None, False, True])
def test_a_group_can_say_what_three_dimensions_are(kind, stacked):
    model = own(weight=(6, 2, 3))
    optimizer = kind([{"params": model.parameters(), "stacked": stacked}], lr=1.0)
    ((gradients, change),) = moves(optimizer, model).values()
    oracle = {
        None: partial(adam, quaternion=False),
        False: lambda g: ORACLES[kind](g.flatten(2)).view(6, 2, 3),
        True: partial(one_by_one, kind, dimensions=2),
    }[stacked]
    close(change, oracle(gradients), 1e-6)
    optimizer.load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="stacked must be"):
        kind([{"params": model.parameters(), "stacked": "yes"}])
