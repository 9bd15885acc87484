"""Whatever a closure does, a step works or says why not, and its side effects count once."""

import copy
from functools import partial

import pytest
import torch
from torch.autograd.function import once_differentiable

import qtorch
from qtorch import nn
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.optim.helpers import closure_of, run, small_network, vector
from tests.oracles import close, randn

both = pytest.mark.parametrize("kind", [QuaternionNewton, QuaternionCG])


@both
def test_buffers_random_numbers_and_gradients_end_as_after_one_call(kind):
    model, loss = small_network(nn.QBatchNorm1d(2), nn.QDropout(0.3))
    masks, start = [], copy.deepcopy(model.state_dict())
    model[2].register_forward_hook(lambda _, __, output: masks.append(output == 0))

    def after(action):
        model.load_state_dict(start)
        model.zero_grad()
        torch.manual_seed(1)
        action()
        return [
            t.clone()
            for t in (*model.buffers(), *(p.grad for p in model.parameters()), torch.rand(1))
        ]

    close(
        after(lambda: (o := kind(model.parameters())).step(closure_of(o, loss))),
        after(lambda: loss().backward()),
        0,
    )
    assert len(masks) > 2
    assert all(torch.equal(mask, masks[0]) for mask in masks)


def test_a_filter_in_the_loss_adapts_once():
    dense = nn.QLinear(1, 1).double()
    layer = qtorch.filters.QLMS(1, 1, 2).double()
    x = randn(20, 1, 4)
    twin = copy.deepcopy(layer)
    twin(dense(x), x)
    optimizer = QuaternionNewton(dense.parameters())
    optimizer.step(closure_of(optimizer, lambda: layer.run(dense(x), x).error.square().mean()))
    assert optimizer.last_step.accepted
    close(layer.state_dict(), twin.state_dict())


@both
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("call", [1, 2])
def test_an_interrupted_step_changes_nothing(kind, error, call):
    model, loss = small_network(nn.QBatchNorm1d(2))
    optimizer, calls = kind(model.parameters()), []
    run(optimizer, loss, 2)
    before = copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))

    def failing():
        calls.append(loss())
        if len(calls) == call:
            raise error
        return calls[-1]

    with pytest.raises(error):
        optimizer.step(closure_of(optimizer, failing))
    close((model.state_dict(), optimizer.state_dict()["state"]), before, 0)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="no mode sees torch.autograd.backward")
def test_several_and_weighted_backward_calls_add_up():
    q = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = QuaternionNewton([q], damping=0.0)

    def closure():
        optimizer.zero_grad(set_to_none=False)
        (q - 1).square().backward(torch.full_like(q, 2))
        torch.autograd.backward([(q - 4).square().sum()])

    optimizer.step(closure)
    close(q, [2.0] * 4)


@pytest.mark.parametrize(
    "kind", [QuaternionCG, partial(QuaternionNewton, curvature="gauss_newton")]
)
def test_zeroing_the_gradients_in_place_changes_no_step(kind):
    def trained(set_to_none):
        q = torch.arange(1.0, 5, dtype=torch.float64, requires_grad=True)
        optimizer = kind([q])
        for _ in range(3):
            optimizer.zero_grad(set_to_none)
            optimizer.step(lambda: qtorch.optim.sum_of_squares(q**3 - 2).backward())
        return q

    close(trained(False), trained(True), 0)


def test_a_shared_weight():
    layer, x = nn.QLinear(1, 1, bias=False).double(), randn(9, 1, 4)
    model = torch.nn.Sequential(layer, layer)
    optimizer = QuaternionNewton(model.parameters())
    assert run(optimizer, lambda: (model(x) - 4 * x).square().mean(), 25)[-1] < 1e-20


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.QLSTM(2, 1),
        lambda: nn.QTransformerEncoderLayer(2, 1, 1, 0.0),
        lambda: nn.QConv1d(5, 1, 2, algorithm="eight"),
        lambda: torch.nn.Sequential(nn.QToReal(), torch.nn.TransformerEncoderLayer(8, 2, 2, 0.0)),
    ],
)
@pytest.mark.filterwarnings("error:There is a performance drop")
def test_trains_layers_with_fused_kernels(build):
    model, x = build(), torch.randn(3, 5, 2, 4)

    def loss():
        output = model(x)
        return ((output[0] if isinstance(output, tuple) else output) - 0.3).square().mean()

    losses = run(QuaternionNewton(model.parameters()), loss, 6)
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize("decorate", [once_differentiable, torch.no_grad()])
def test_a_function_that_differentiates_only_once_is_refused(decorate):
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a, b):
            ctx.save_for_backward(a, b)
            return a * b

        @staticmethod
        @decorate
        def backward(ctx, g):
            return tuple(g * saved for saved in ctx.saved_tensors[::-1])

    a, b = randn(4).requires_grad_(), randn(4).requires_grad_()
    with pytest.raises(RuntimeError, match=r"only once differentiable.*Product"):
        run(QuaternionNewton([a, b]), lambda: (Product.apply(a, b) + a).square().sum(), 1)


def test_an_op_of_torchs_with_no_second_derivative_is_named():
    q = randn(4).requires_grad_()
    with pytest.raises(RuntimeError, match=r"only once differentiable.*hardsigmoid"):
        run(QuaternionNewton([q]), lambda: torch.nn.functional.hardsigmoid(q).square().sum(), 1)


def test_a_scripted_models_buffers_advance_once_a_step():
    model = torch.jit.script(torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2)))
    x, optimizer = torch.randn(20, 3), QuaternionNewton(model.parameters())
    for _ in range(3):
        optimizer.step(closure_of(optimizer, lambda: (model(x) - x[:, :2]).square().mean()))
    assert optimizer.last_step.accepted
    assert model.state_dict()["1.num_batches_tracked"] == 3


def test_faulty_closures_are_named():
    model, loss = small_network()
    optimizer, before = QuaternionNewton(model.parameters()), vector(model)
    with pytest.raises(RuntimeError, match="without calling backward"):
        optimizer.step(loss)
    with pytest.raises(FloatingPointError, match="loss is NaN"):
        run(optimizer, lambda: loss() * torch.nan, 1)
    with pytest.raises(RuntimeError, match=r"forgets optimizer\.zero_grad"):
        optimizer.step(lambda: loss().backward())
    assert torch.equal(vector(model), before)
