"""QuaternionAdam, QuaternionCG, param_groups, and torch's own optimizers on quaternions."""

import copy

import pytest
import torch

from qtorch import nn
from qtorch.optim import QuaternionAdam, QuaternionCG, param_groups
from tests import oracles as ref
from tests.devices import OneDevice, default_device_elsewhere
from tests.least_squares import COSTS
from tests.optim.helpers import never_rises, run, small_network, vector
from tests.oracles import close, randn


def test_sgd_is_the_papers_gradient_descent():
    cost, q = COSTS["system"](), randn(3, 1, 4).requires_grad_()
    expected = q - 4 * 0.01 * cost.gradient(q)
    run(torch.optim.SGD([q], lr=0.01), lambda: cost.loss(q), 1)
    close(q, expected)


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("kind", [torch.optim.LBFGS, QuaternionCG])
def test_line_search_methods_solve_least_squares(kind, name):
    cost = COSTS[name]()
    q = torch.zeros_like(cost.minimiser, requires_grad=True)
    run(kind([q]), lambda: cost.loss(q), 20)
    close(q, cost.minimiser, 1e-4)


def test_cg_meets_the_wolfe_conditions_on_its_way_down_a_valley():
    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)

    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    optimizer, slope = QuaternionCG([x]), torch.func.grad(valley)
    for _ in range(12):
        start = x.detach().clone()
        before, after = run(optimizer, lambda: valley(x), 1)
        step = x.detach() - start
        assert after <= before + 1e-4 * slope(start) @ step
        assert abs(slope(x.detach()) @ step) <= -0.1 * slope(start) @ step
    with default_device_elsewhere():
        losses = run(optimizer, lambda: valley(x), 60)
    assert never_rises(losses)
    close(x, [1.0, 1.0], 1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"amsgrad": True, "weight_decay": 0.1},
        {"maximize": True, "weight_decay": 0.1, "decoupled_weight_decay": True},
    ],
    ids=str,
)
def test_adam_is_torchs_on_real_parameters(options):
    model, x = torch.nn.Linear(4, 4).double(), randn(9, 4)
    twin = copy.deepcopy(model)
    run(
        QuaternionAdam(param_groups(model), 0.1, (0.8, 0.9), **options),
        lambda: model(x).sin().sum(),
        20,
    )
    run(
        torch.optim.Adam(twin.parameters(), 0.1, (0.8, 0.9), **options),
        lambda: twin(x).sin().sum(),
        20,
    )
    close(vector(model), vector(twin))


def test_adam_shares_one_second_moment():
    q, gradients = torch.zeros(3, 4, dtype=torch.float64, requires_grad=True), randn(5, 3, 4)
    optimizer, expected, mean, square = QuaternionAdam([q], 0.1), 0, 0, 0
    for t, g in enumerate(gradients, 1):
        run(optimizer, lambda g=g: (g * q).sum(), 1)
        mean = 0.9 * mean + 0.1 * g
        square = 0.999 * square + 0.001 * g.square().mean(-1, keepdim=True)
        expected -= 0.1 * mean / (1 - 0.9**t) / ((square / (1 - 0.999**t)).sqrt() + 1e-8)
    close(q, expected)


@pytest.mark.parametrize(
    ("kind", "equivariant"), [(QuaternionAdam, True), (torch.optim.Adam, False)]
)
def test_adam_does_not_depend_on_the_choice_of_axes(kind, equivariant):
    cost, mu, start = COSTS["layer"](), randn(4), randn(2, 3, 4)
    plain, turned = start.clone().requires_grad_(), ref.turned(start, mu).requires_grad_()
    run(kind([plain], 0.05), lambda: cost.loss(plain), 20)
    run(kind([turned], 0.05), lambda: cost.loss(ref.turned(turned, ref.inv(mu))), 20)
    assert torch.allclose(ref.turned(plain, mu), turned) == equivariant


@pytest.mark.parametrize("kind", [QuaternionAdam, QuaternionCG])
def test_resuming(kind):
    model, loss = small_network()
    optimizer = kind(param_groups(model))
    run(optimizer, loss, 3)
    weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    expected = run(optimizer, loss, 3)
    model.load_state_dict(weights)
    resumed = kind(param_groups(model))
    resumed.load_state_dict(state)
    assert run(resumed, loss, 3) == expected


def test_adam_makes_no_stray_tensor_and_no_sync():
    model = nn.QLinear(2, 2, device="meta")
    model(torch.ones(2, 4, device="meta")).sum().backward()
    optimizer = QuaternionAdam(model.parameters(), amsgrad=True)
    with OneDevice():
        optimizer.step()
    assert optimizer.state[model.weight]["exp_avg_sq"].is_meta


def test_param_groups_ask_each_parameters_module():
    class Custom(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rotor = torch.nn.Parameter(torch.ones(4))
            self.head = torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(4, 4))
            self.norm, self.dense = nn.QBatchNorm1d(4, whiten=True), nn.QLinear(1, 1)

    model = Custom()
    names = {parameter: name for name, parameter in model.named_parameters()}
    quaternion, real = param_groups(model)
    assert {names[p] for p in quaternion["params"]} == {
        "rotor",
        "norm.bias",
        "dense.weight",
        "dense.bias",
    }
    assert (len(real["params"]), real["quaternion"]) == (4, False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"maximize": True, "weight_decay": 0.3}], ids=str)
def test_adam_on_a_large_parameter_follows_the_definition(dtype, options):
    q = torch.randn(50, 101, 4, dtype=dtype, requires_grad=True)
    optimizer = QuaternionAdam([q], lr=0.1, betas=(0.8, 0.9), eps=1e-3, **options)
    expected, mean, square, stale = q.detach().double().clone(), 0, 0, q.square().sum()
    for step in range(1, 4):
        q.grad = torch.randn(101, 50, 4, dtype=dtype).transpose(0, 1)
        g = 0.3 * expected - q.grad if options else q.grad.double()
        mean, square = 0.8 * mean + 0.2 * g, 0.9 * square + 0.1 * g.square().mean(-1, keepdim=True)
        expected -= 0.1 * mean / (1 - 0.8**step) / ((square / (1 - 0.9**step)).sqrt() + 1e-3)
        optimizer.step()
    close(q, expected, 100 * torch.finfo(dtype).eps)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()
