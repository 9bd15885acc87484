"""Newton and CG on data in unlike units, in half types, and in any memory layout."""

from functools import partial

import pytest
import torch
from torch.nn.functional import mse_loss, normalize

import qtorch
from qtorch.optim import QuaternionCG, QuaternionNewton, sum_of_squares
from tests.optim.helpers import run
from tests.oracles import close, randn

KINDS = {
    "dense": QuaternionNewton,
    "cg": partial(QuaternionNewton, solver="cg"),
    "gauss-newton": partial(QuaternionNewton, curvature="gauss_newton"),
    "conjugate gradients": QuaternionCG,
}
every = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
half = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])


@pytest.mark.parametrize("kind", [QuaternionNewton, QuaternionCG])
@pytest.mark.parametrize("units", [[1e-6] * 4, [1e4] * 4, [1e-3, 0.1, 10, 1e3]], ids=str)
def test_a_regression_on_features_in_any_units(kind, units):
    plain, model = torch.randn(512, 4), torch.nn.Linear(4, 1)
    x, y = plain * torch.tensor(units), plain.sum(1, True) + 1 + 0.1 * torch.randn(512, 1)
    design = torch.cat([plain, torch.ones_like(y)], 1)
    least = mse_loss(design @ torch.linalg.lstsq(design, y).solution, y)
    model.weight.data.zero_()
    optimizer = kind(model.parameters())
    for _ in range(40):
        rows = torch.randint(512, (64,)) if kind is QuaternionNewton else slice(None)
        run(optimizer, lambda rows=rows: mse_loss(model(x[rows]), y[rows]), 1)
    assert mse_loss(model(x), y) < 1.3 * least


@pytest.mark.parametrize("kind", [partial(QuaternionNewton, stochastic=True), QuaternionCG])
def test_an_idle_bias_is_not_taken_to_be_in_other_units(kind):
    first, x = torch.nn.Linear(3, 6), torch.randn(64, 3)
    model = torch.nn.Sequential(first, torch.nn.BatchNorm1d(6), torch.nn.Tanh())
    bias = first.bias.detach().clone()
    run(kind(model.parameters()), lambda: mse_loss(model(x).sum(1), x[:, 0].sin()), 17)
    close(first.bias, bias, 1e-4)


def degrees(q, target):
    chord = normalize(q.detach().double(), dim=-1) - target
    return (4 * (chord.norm(dim=-1) / 2).asin()).rad2deg().max()


@every
@half
def test_a_rotation_in_a_half_type_ends_within_its_rounding(kind, dtype):
    seen = qtorch.random_rotation() + 0.3 * torch.randn(50, 4)
    best = normalize(seen.double().mean(0), dim=0)
    q = normalize(best + 0.2, dim=0).to(dtype).requires_grad_()
    run(kind([q], unit=True), lambda: sum_of_squares(q.float() - seen), 10)
    assert degrees(q, best) < 60 * torch.finfo(dtype).eps


@half
def test_steps_on_mini_batches_add_up_though_each_rounds_to_nothing(dtype):
    target = qtorch.random_rotation().double()
    q = normalize(target + 0.2, dim=0).to(dtype).requires_grad_()
    optimizer = QuaternionNewton([q], unit=True)
    for seen in target.float() + 0.02 * torch.randn(80, 32, 4):
        run(optimizer, lambda seen=seen: sum_of_squares(q.float() - seen), 1)
    assert degrees(q, target) < 0.35


@every
@pytest.mark.parametrize("unit", [False, True])
def test_the_memory_layout_changes_no_step(kind, unit):
    start, target = normalize(randn(2, 2, 3, 1, 4), dim=-1)
    gapped = torch.cat([start, start], -1)[..., ::2].copy_(start)
    ends = [start.clone(), start.clone(memory_format=torch.channels_last), gapped]
    for q in ends:
        strides = q.requires_grad_().stride()
        run(kind([q], unit=unit), lambda q=q: sum_of_squares((q - target).sinh()), 2)
        assert q.stride() == strides
    close(ends[1:], ends[:1] * 2, 1e-9)


def test_a_state_that_had_a_real_parameter_among_the_quaternions_carries_on():
    def trained(switch):
        torch.manual_seed(0)
        a, b = (torch.nn.Parameter(randn(*shape)) for shape in ((3,), (2, 4)))
        groups = [{"params": [a, b], "quaternion": True}]
        optimizer = QuaternionCG(groups)
        for _ in range(2):
            run(optimizer, lambda: torch.cat([a, b.flatten()]).cumsum(0).square().sum(), 1)
            optimizer.param_groups[0]["quaternion"] = not switch
        return a, b

    close(trained(True), trained(False))
