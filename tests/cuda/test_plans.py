"""A cached plan serves only the calls that it was made for, and keeps none of their tensors."""

import gc
import weakref
from functools import partial

import pytest
import torch

from qtorch import nn
from qtorch._kernels import gate, plans
from qtorch._kernels.cuda import division
from qtorch._kernels.gate import recording
from tests import oracles as ref
from tests.cuda.test_kernels import CASES, LAYOUTS, perturbed, results
from tests.oracles import randn, relative_error


@pytest.mark.parametrize("name", CASES)
def test_one_layer_under_changing_layouts_and_modes(name, trusted):
    case = CASES[name]
    layer, x = perturbed(case.build()).double(), randn(*case.shape)
    upstream = torch.randn_like(case.oracle(layer, x))
    expected = results(partial(case.oracle, layer), layer, x.clone(), upstream)
    layer, x, upstream = layer.to(trusted), x.to(trusted), upstream.to(trusted)
    # This hook hands the backward other strides than the forward saw.
    relaid = torch.autograd.graph.saved_tensors_hooks(torch.detach, LAYOUTS["components first"])
    with recording() as ran:
        with torch.inference_mode():  # so the plan is made here
            assert relative_error(layer(x), expected[0]) < 1e-12
        with relaid:
            found = results(layer, layer, x.clone(), LAYOUTS["sliced"](upstream))
        assert set(ran) == case.kernels
        assert max(map(relative_error, found, expected)) < 1e-12
        assert not found[0].is_inference()

        # Inside the block, since its end drops the plans.
        held = list(map(weakref.ref, (x, upstream, *found, *layer.parameters(), *layer.buffers())))
        del layer, x, upstream, found, expected
        for generation in range(3):  # a full collection takes longer than all the rest
            if any(reference() is not None for reference in held):
                gc.collect(generation)
        assert [reference() for reference in held] == [None] * len(held)


def test_a_plan_follows_autocast(trusted):
    layer, x = nn.QLinear(6, 5, device=trusted), torch.randn(9, 6, 4, device=trusted)
    exact = ref.linear(x.double(), layer.weight.double(), layer.bias.double())
    for dtype in (torch.float32, torch.bfloat16, torch.float16, torch.float32):
        with torch.autocast(trusted, dtype if dtype.itemsize == 2 else None, dtype.itemsize == 2):
            y = layer(x)
        assert y.dtype == dtype
        assert relative_error(y, exact) < 8 * torch.finfo(dtype).eps


@pytest.mark.parametrize("name", ["dense", "convolution"])
def test_a_float32_layer_whose_backward_runs_under_autocast(name, trusted):
    layer, x = CASES[name].build().to(trusted), torch.randn(CASES[name].shape, device=trusted)
    (expected,) = torch.autograd.grad(layer(x).square().sum(), layer.weight)
    loss = layer(x).square().sum()
    with torch.autocast(trusted, torch.bfloat16):
        (found,) = torch.autograd.grad(loss, layer.weight)
    assert relative_error(found, expected) < 0.02


def test_bad_input_is_refused_after_good_input_like_it(trusted):
    x, weight = torch.randn(2, 3, 5, 4, device=trusted), torch.randn(4, 3, 2, 4, device=trusted)
    nn.functional.conv1d(x, weight, stride=1)
    with pytest.raises(TypeError, match="stride must be an integer"):
        nn.functional.conv1d(x, weight, stride=1.0)
    with pytest.raises(TypeError, match="dtype"):
        nn.functional.conv1d(x.double(), weight)


def test_an_option_that_is_a_tensor_is_read_anew(trusted):
    x, eps = torch.ones(3, 2, 4, device=trusted), torch.tensor(3.0)
    assert nn.functional.rms_norm(x, [2], eps=eps)[0, 0, 0].item() == pytest.approx(1 / 2)
    assert nn.functional.rms_norm(x, [2], eps=eps.fill_(8))[0, 0, 0].item() == pytest.approx(1 / 3)


def test_the_plans_are_few(monkeypatch):
    monkeypatch.setattr(plans, "_MOST_PLANS", 4)
    made = []
    table = plans.Plans(lambda size: made.append(size) or size)
    assert [table.find(size) for size in (1, 2, 1, 3, 4, 5, 5, 1)] == [1, 2, 1, 3, 4, 5, 5, 1]
    assert made == [1, 2, 3, 4, 5, 1]


def test_an_operand_too_large_for_32_bits_is_left_to_torch(trusted, monkeypatch):
    monkeypatch.setattr(gate, "MOST_ON_A_GPU", 12)
    layer = nn.QLayerNorm(4, device=trusted)
    for rows, kernels in ((3, {"layer_norm": 1}), (4, {})):
        with recording() as ran:
            layer(torch.randn(rows, 4, 4, device=trusted))
        assert ran == kernels


@pytest.mark.parametrize("size", [1, 2, 3, 7, 1000, 2**16 + 1, 2**28 - 1, 2**28])
def test_division_by_a_reciprocal(size):
    _, reciprocal, shift = division.divisor(size)
    assert -(2**31) <= reciprocal < 2**31
    for n in (0, 1, size - 1, size, 7 * size - 1, 2**31 - 1):
        assert ((n * (reciprocal % 2**32) >> 32) + n) >> shift == n // size
