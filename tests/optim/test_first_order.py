"""QuaternionAdam, QuaternionCG, param_groups, and torch's own optimizers on quaternions."""

import copy
import warnings

import pytest
import torch
from torch.nn.utils import parametrize, prune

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
    model.quaternion_parameters = ("rotor",)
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


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("options", [{}, {"amsgrad": True, "fused": True}], ids=str)
def test_adam_carries_on_from_torchs_state(kind, options):
    # With components of one size, torch's steps are those that a shared moment gives.
    gradients = randn(6, 2, 3, 4)
    gradients[:, 0] = gradients[:, 0].sign() * gradients[:, 0, :, :1]
    theirs = [randn(3, 4).requires_grad_() for _ in range(2)]
    source = kind([{"params": [p]} for p in theirs], 0.1, (0.8, 0.5), weight_decay=0, **options)
    if kind is torch.optim.AdamW:
        source.param_groups[0]["weight_decay"] = 0.1

    def train(optimizer, parameters, gradients):
        for pair in gradients:
            parameters[0].grad, parameters[1].grad = pair
            optimizer.step()

    train(source, theirs, gradients[:3])
    ours = copy.deepcopy(theirs)
    optimizer = QuaternionAdam([{"params": ours[:1]}, {"params": ours[1:], "quaternion": False}])
    optimizer.load_state_dict(source.state_dict())
    assert [optimizer.state[p]["exp_avg_sq"].shape for p in ours] == [(3, 1), (3, 4)]
    train(source, theirs, gradients[3:])
    train(optimizer, ours, gradients[3:])
    close(ours, theirs)


def test_adam_warns_once_of_tiny_gradients_and_a_smaller_eps_mends_them():
    def train(unit, **options):
        torch.manual_seed(0)
        model, loss = small_network()
        run(QuaternionAdam(model.parameters(), **options), lambda: unit * loss(), 20)
        return vector(model)

    with pytest.warns(UserWarning, match="eps=1e-08") as caught:
        train(1e-10)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        close(train(1e-10, eps=1e-18), train(1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("eps", [1e-8, 1.0])
def test_adam_reads_values_on_two_steps_only_and_an_idle_bias_is_no_cause_to_warn(eps, monkeypatch):
    model, loss = small_network(nn.QBatchNorm1d(2))
    optimizer, reads, read = QuaternionAdam(model.parameters(), eps=eps), [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda t: (reads.append(t), read(t))[1])
    run(optimizer, loss, 40)
    assert len(reads) == 2


def test_adam_warns_if_tiny_data_holds_back_only_the_first_layer():
    model, x = torch.nn.Sequential(nn.QLinear(2, 2), nn.QLinear(2, 9)), 1e-10 * torch.randn(9, 2, 4)
    with pytest.warns(UserWarning, match="eps=1e-08"):
        run(QuaternionAdam(model.parameters()), lambda: (model(x) - 1).square().mean(), 16)


def quaternion_names(model):
    names = {parameter: name for name, parameter in model.named_parameters()}
    return {names[p] for g in param_groups(model) if g["quaternion"] is True for p in g["params"]}


TORCH_LAYERS = [
    (torch.nn.Linear, 4, 4),
    (torch.nn.Bilinear, 4, 4, 4),
    (torch.nn.Embedding, 4, 4),
    (torch.nn.EmbeddingBag, 4, 4),
    (torch.nn.Conv1d, 4, 4, 4),
    (torch.nn.ConvTranspose3d, 4, 4, 4),
    (torch.nn.BatchNorm2d, 4),
    (torch.nn.SyncBatchNorm, 4),
    (torch.nn.InstanceNorm1d, 4, 1e-5, 0.1, True),
    (torch.nn.GroupNorm, 2, 4),
    (torch.nn.LayerNorm, (2, 4)),
    (torch.nn.RMSNorm, 4),
    (torch.nn.PReLU, 4),
    (torch.nn.LSTM, 4, 5, 2, True, False, 0.0, True, 4),
    (torch.nn.RNNCell, 4, 4),
    (torch.nn.MultiheadAttention, 4, 2, 0.0, True, True),
    (torch.nn.MultiheadAttention, 8, 2, 0.0, True, False, False, 4, 4),
    (torch.nn.TransformerEncoderLayer, 4, 2, 4),
]


@pytest.mark.parametrize("case", TORCH_LAYERS, ids=lambda case: case[0].__name__)
def test_a_subclass_of_a_torch_layer_can_add_a_quaternion(case):
    class Turned(case[0]):
        real_parameters, quaternion_parameters = ("gains",), ("rotor",)

    layer = Turned(*case[1:])
    layer.rotor, layer.gains = (torch.nn.Parameter(torch.ones(4)) for _ in range(2))
    assert quaternion_names(layer) == {"rotor"}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "wrap",
    [
        prune.identity,
        lambda m, name: torch.nn.utils.weight_norm(m, name, -2),
        torch.nn.utils.parametrizations.weight_norm,
        lambda m, name: parametrize.register_parametrization(m, name, torch.nn.Tanh()),
    ],
)
def test_a_replaced_parameter_keeps_its_kind(wrap):
    assert quaternion_names(wrap(torch.nn.Linear(4, 4), "weight")) == set()
    assert quaternion_names(wrap(nn.QBatchNorm1d(4, whiten=True), "weight")) == {"bias"}
    assert len(quaternion_names(wrap(nn.QLinear(2, 2), "weight"))) == 2


def test_a_scripted_models_layers_are_real():
    layers = torch.nn.Conv1d(4, 4, 4), torch.nn.LayerNorm(4), torch.nn.Linear(4, 4)
    assert quaternion_names(torch.jit.script(torch.nn.Sequential(*layers))) == set()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_bias_before_batch_norm_is_not_taken_for_one_in_other_units(dtype):
    for _ in range(10):
        model = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.BatchNorm1d(3)).to(dtype)
        x = torch.randn(20, 3, dtype=dtype)
        run(QuaternionCG(model.parameters()), lambda m=model, x=x: (m(x) - x).square().mean(), 1)


def test_a_quaternion_in_the_place_of_a_torch_layers_parameter():
    layer = torch.nn.Linear(4, 4)
    layer.weight = torch.nn.Parameter(torch.ones(1, 4, 4))
    layer.quaternion_parameters = ("weight",)
    assert quaternion_names(layer) == {"weight"}
