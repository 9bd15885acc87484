"""What users of layers, filters and the optimizer must never notice about kernels."""

import copy
import math
from functools import partial

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import (
    CheckpointPolicy,
    checkpoint,
    create_selective_checkpoint_contexts,
)

from qtorch import nn
from qtorch._core.constant import Constant
from qtorch._kernels import recording
from qtorch.filters import QLMS, QRLS, QAffineProjection
from qtorch.optim import QuaternionAdam
from tests import oracles as ref
from tests.contract.cases import SMALL, each
from tests.filters.reference import loop
from tests.oracles import close, randn
from tests.processors import choose_as

every_filter = pytest.mark.parametrize("kind", [QLMS, QRLS, QAffineProjection])


def resizable(*tensors):
    return all(t.untyped_storage().resizable() for t in tree_leaves(tensors))


@pytest.mark.parametrize("shape", [(120, 64, 4), (80, 64, 4), (64, 100, 4), (1, 64, 4)])
def test_adam_refuses_another_parameters_state_and_changes_nothing(shape):
    def stepped(shape):
        params = [randn(3, 4).requires_grad_(), randn(*shape).requires_grad_()]
        optimizer = QuaternionAdam(params, weight_decay=0.1, decoupled_weight_decay=True)
        for p in params:
            p.grad = torch.ones_like(p)
        optimizer.step()
        return params, optimizer

    params, optimizer = stepped((100, 64, 4))
    before = copy.deepcopy((params, optimizer.state_dict()["state"]))
    with pytest.raises(ValueError, match=rf"\(100, 64, 4\) has exp_avg of shape \({shape[0]}, "):
        optimizer.load_state_dict(stepped(shape)[1].state_dict())
    close((params, optimizer.state_dict()["state"]), before, 0)


@pytest.mark.parametrize(
    ("build", "shape", "kernels"),
    [
        (partial(nn.QLinear, 32, 32), (256, 32), {"expand", "fold", "adam_update"}),
        (
            partial(nn.QLinear, 64, 64, algorithm="eight"),
            (9, 64),
            {"eight_product", "eight_gradients", "adam_update"},
        ),
        (
            partial(nn.QConv1d, 16, 16, 3, algorithm="eight"),
            (2, 16, 40),
            {"spread_temporarily", "gather", "adam_update"},
        ),
    ],
)
def test_training_leaves_storage_resizable(build, shape, kernels, monkeypatch):
    choose_as("Arm", monkeypatch)
    layer, x = build().double(), randn(*shape, 4).requires_grad_()
    optimizer = QuaternionAdam(layer.parameters())
    with recording() as ran:
        y = layer(x)
        y.backward(g := torch.ones_like(y))
        optimizer.step()
    assert set(ran) == kernels
    state = optimizer.state[layer.weight]
    assert resizable(x, y, g, x.grad, layer.weight, layer.weight.grad)
    assert resizable(state["exp_avg"], state["exp_avg_sq"])


def test_a_gradient_of_zeros_that_has_no_memory():
    layer = nn.QLinear(64, 64, bias=False, algorithm="eight").double()
    layer(randn(9, 64, 4).requires_grad_()).sgn().sum().backward()
    assert not layer.weight.grad.any()


@pytest.mark.parametrize("pre_dispatch", [False, True])
@pytest.mark.parametrize("algorithm", ["auto", "eight", "expand_weight"])
def test_make_fx_records_the_whole_layer(pre_dispatch, algorithm):
    layer = nn.QLinear(64, 64, algorithm=algorithm).double()
    graph = make_fx(layer, pre_dispatch=pre_dispatch)(randn(20, 64, 4))
    x = randn(20, 64, 4).requires_grad_()
    outputs = graph(x), ref.linear(x, layer.weight, layer.bias)
    close(*outputs)
    close(*(torch.autograd.grad(y.sin().sum(), x) for y in outputs))


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        (lambda *call: torch.jit.trace(*call), "cannot record QLMS"),
        (lambda layer, signals: make_fx(layer)(*signals), "data-dependent"),
        (lambda layer, signals: make_fx(layer, pre_dispatch=True)(*signals), "data-dependent"),
    ],
)
def test_a_filter_refuses_to_be_traced(trace, message):
    layer = QLMS(1, 1, 2).double()
    with pytest.raises(RuntimeError, match=message):
        trace(layer, (randn(5, 1, 4), randn(5, 1, 4)))
    assert not any(buffer.any() for buffer in layer.buffers())


def test_a_filter_keeps_its_kernel_inside_a_compiled_function():
    layer, x = QLMS(1, 1, 2).double(), randn(9, 1, 4)
    expected = loop(layer, 2 * x, x)[0]
    with recording() as ran:
        close(torch.compile(lambda x: layer(2 * x, x) + 1, backend="eager")(x), expected + 1)
    assert ran == {"run_filter": 1}


@every_filter
def test_a_graph_that_saved_a_filters_weight_notices_it_adapt(kind):
    layer, x = kind(1, 1, 2).double(), randn(9, 1, 4)
    loss = (randn(4).requires_grad_() * layer.weight).sum()
    with pytest.raises(ValueError, match="NaN"):
        layer(x * math.nan, x)
    loss.backward(retain_graph=True)
    layer(x, x)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@every_filter
def test_a_filters_memory_can_be_freed_and_laid_out_anew_between_calls(kind):
    layer, x, d = kind(2, 3, 2).double(), randn(20, 2, 4), randn(20, 3, 4)
    expected = loop(kind(2, 3, 2).double(), x.clone(), d.clone())[0]
    with recording() as ran:
        run = layer.run(x[:5], d[:5], trajectory=True)
        assert resizable(x, d, tuple(run), list(layer.buffers()))
        for buffer in layer.buffers():
            buffer.untyped_storage().resize_(2**16)
        second = layer(x[5:9], d[5:9])
        layer.weight = layer.weight.contiguous(memory_format=torch.channels_last)
        close(torch.cat([run.output, second, layer(x[9:], d[9:])]), expected, 1e-9)
    assert ran == {"run_filter": 3}


@every_filter
def test_a_filter_names_a_buffer_of_the_wrong_size(kind):
    x = randn(5, 2, 4)
    for name, buffer in kind(2, 2, 3, streams=2).named_buffers():
        if name != "paused":
            layer = kind(2, 2, 3, streams=2).double()
            layer(*[torch.stack([x, x])] * 2)
            setattr(layer, name, layer.get_buffer(name)[:1])
            with pytest.raises(ValueError, match=rf"{name} must have shape \({len(buffer)},"):
                layer(*[torch.stack([x, x])] * 2)


def saving_everything(function, *inputs):
    def policy(context, op, *args, **kwargs):
        # torch cannot save what an in-place op returns, as in its own batch norm.
        writes = op._schema.is_mutable
        return CheckpointPolicy.PREFER_RECOMPUTE if writes else CheckpointPolicy.MUST_SAVE

    contexts = partial(create_selective_checkpoint_contexts, policy)
    return checkpoint(function, *inputs, use_reentrant=False, context_fn=contexts)


def check_selective_checkpointing(target, inputs):
    def loss(*inputs):
        return sum(y.sin().sum() for y in tree_leaves(target(*inputs)) if y is not None)

    leaves = [x.requires_grad_() for x in inputs if x.is_floating_point()]
    leaves += target.parameters() if isinstance(target, torch.nn.Module) else []
    losses = saving_everything(loss, *inputs), loss(*inputs)
    close(*(torch.autograd.grad(value, leaves, materialize_grads=True) for value in losses), 1e-9)


@each([case for case in SMALL if not case.name.startswith("calculus")], "saving every op")
def test_selective_checkpointing_of_every_op(case):
    check_selective_checkpointing(*case.build())


@pytest.mark.parametrize("algorithm", ["eight", "expand_weight"])
def test_selective_checkpointing_at_widths_that_take_kernels(algorithm):
    dense, convolution = (
        kind(32, 32, *size, algorithm=algorithm).double()
        for kind, size in ((nn.QLinear, ()), (nn.QConv2d, (3,)))
    )
    check_selective_checkpointing(dense, [randn(40, 32, 4)])
    check_selective_checkpointing(convolution, [randn(2, 32, 5, 5, 4)])


def test_selective_checkpointing_of_a_tables_first_use():
    table, x = Constant([1, 2, 3, 4]), randn(4).requires_grad_()
    y = saving_everything(lambda x: (table.like(x) * x.view(4)).sin().view(2, 2).exp(), x)
    expected = (torch.arange(1, 5) * x).sin().exp()
    close(*(torch.autograd.grad(value.sum(), x) for value in (y, expected)))
