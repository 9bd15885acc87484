"""A search never reports convergence on a gradient, or at a step, that it has not seen."""

import copy
import itertools
import warnings
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from qtorch import filters, nn
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.optim.helpers import closure_of, never_rises, run, vector
from tests.oracles import close, randn

both = pytest.mark.parametrize("kind", [QuaternionNewton, QuaternionCG])

PLACES = {
    "first": lambda wrap, a, b, x: b(wrap(a, x.clone().requires_grad_()).tanh()),
    "on the data": lambda wrap, a, b, x: b(wrap(a, x).tanh()),
    "middle": lambda wrap, a, b, x: wrap(b, a(x).tanh()),
    "shared": lambda wrap, a, b, x: b(a(wrap(a, x.clone().requires_grad_()).tanh())),
    "nested": lambda wrap, a, b, x: wrap(lambda h: wrap(b, a(h).tanh()), a(x)),
}


@both
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_a_checkpointed_model_takes_the_plain_ones_steps_unless_it_is_reentrant(kind, place):
    def train(wrap):
        torch.manual_seed(0)
        model, x = (
            torch.nn.ModuleList([nn.QLinear(1, 1), nn.QLinear(1, 1)]).double(),
            randn(9, 1, 4),
        )
        run(
            kind(model.parameters()), lambda: (PLACES[place](wrap, *model, x) - x).square().sum(), 2
        )
        return vector(model)

    close(train(partial(checkpoint, use_reentrant=False)), train(lambda f, x: f(x)), 1e-8)
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        train(partial(checkpoint, use_reentrant=True))


def test_checkpointed_attention_is_recomputed_on_the_same_kernel():
    layer, x = torch.nn.TransformerEncoderLayer(4, 2, 2, 0.0).double(), randn(3, 2, 4)
    twin = copy.deepcopy(layer)
    for model, call in ((layer, partial(checkpoint, layer, use_reentrant=False)), (twin, twin)):
        optimizer = QuaternionNewton(model.linear1.parameters())
        run(optimizer, lambda call=call: (call(x) - x.flip(0)).square().mean(), 1)
    close(vector(layer), vector(twin), 1e-8)


class Recomputed(torch.autograd.Function):
    """Reentrant checkpointing, as other libraries write it."""

    @staticmethod
    def forward(ctx, function, x):
        ctx.function, ctx.x = function, x.detach().requires_grad_()
        return function(x)

    @staticmethod
    def backward(ctx, g):
        with torch.enable_grad():
            ctx.function(ctx.x).backward(g)
        return None, ctx.x.grad


def distance(q):
    return (q - 1).square().sum()


def inside_only(a, b):
    distance(Recomputed.apply(lambda x: x * a, b)).backward()


def inside_and_outside(a, b):
    distance(a + Recomputed.apply(lambda x: x * a, b)).backward()


def added_through_data(a, b):
    distance(a * b).backward()
    a.grad.data.add_(a.data)


def added_between_two_calls(a, b):
    distance(a).backward()
    a.grad += 1
    distance(b).backward()


def zeroed_between_two_calls(a, b):
    distance(a * b).backward()
    a.grad = None
    distance(a).backward()


def given_to_an_unused_parameter(a, b):
    distance(a).backward()
    b.grad = b.detach().clone()


def set_with_no_backward(a, b):
    a.grad, b.grad = torch.autograd.grad(distance(a * b), [a, b])


def added_by_a_hook(a, b):
    with a.register_hook(lambda g: g + 1):
        distance(a * b).backward()


def scaled_in_place_by_a_hook(a, b):
    with a.register_hook(lambda g: g.mul_(2)):
        distance(a * b).backward()


def added_by_a_hook_on_the_way(a, b):
    (product := a * b).register_hook(lambda g: g + 1)
    distance(product).backward()


def added_after_accumulation(a, b):
    def add(p):
        p.grad += 1

    with a.register_post_accumulate_grad_hook(add):
        distance(a * b).backward()


def each_loss_for_its_own_inputs(a, b):
    distance(a * b).backward(inputs=[a])
    distance(a - b).backward(inputs=[b])


def in_two_stages(a, b):
    cut = (hidden := a.sin()).detach().requires_grad_()
    distance(cut * b).backward()
    hidden.backward(cut.grad)


def derivative_by_hand(a, b):
    (a * b).backward(2 * (a * b - 1).detach())


@pytest.mark.parametrize(
    "kind", [QuaternionNewton, partial(QuaternionNewton, damping=0.1), QuaternionCG]
)
@pytest.mark.parametrize(
    ("backward", "cause"),
    [
        (inside_only, "reentrant"),
        (inside_and_outside, "reentrant"),
        (added_through_data, "by hand"),
        (added_between_two_calls, "by hand"),
        (zeroed_between_two_calls, "by hand"),
        (given_to_an_unused_parameter, "by hand"),
        (set_with_no_backward, "without calling backward"),
        (added_by_a_hook, "a hook"),
        (scaled_in_place_by_a_hook, "a hook"),
        (added_by_a_hook_on_the_way, "a hook"),
        (added_after_accumulation, "a hook"),
        (each_loss_for_its_own_inputs, "inputs="),
        (in_two_stages, "depends on the parameters"),
        (derivative_by_hand, "depends on the parameters"),
    ],
)
def test_a_gradient_that_is_not_the_losss_is_refused(kind, backward, cause):
    start = randn(2, 4)
    a, b = (row.clone().requires_grad_() for row in start)
    optimizer = kind([a, b])
    with pytest.raises(RuntimeError, match=cause):
        optimizer.step(lambda: (optimizer.zero_grad(), backward(a, b))[1])
    assert torch.equal(torch.stack([a, b]), start)
    assert not optimizer.state


@both
def test_hooks_may_watch_and_mask_and_backward_may_name_its_inputs(kind):
    q, other = torch.zeros(4, dtype=torch.float64, requires_grad=True), randn(4).requires_grad_()
    q.register_hook(lambda g: None)
    q.register_hook(lambda g: g * torch.tensor([1, 1, 0, 0]))
    optimizer = kind([q])
    for _ in range(8):
        optimizer.step(
            lambda: (optimizer.zero_grad(), (distance(q) + other.sum()).backward(inputs=[q]))[1]
        )
    close(q, [1, 1, 0, 0], 1e-6)


@both
def test_a_stop_on_a_gradient_that_is_bent_further_up_is_no_convergence(kind):
    layer, q = torch.nn.Identity(), torch.zeros(4, dtype=torch.float64, requires_grad=True)
    layer.register_full_backward_hook(lambda _, g, __: (g[0] + 3,))
    with pytest.raises(RuntimeError, match=r"this is no minimum.*the hook"):
        run(kind([q]), lambda: distance(layer(q)) + 1, 1)


@both
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stop_at_a_kink_or_at_zero_is_convergence(kind, dtype):
    x = torch.randn(9, 4, dtype=dtype)
    for loss in (lambda q: (x @ q - 1).abs().sum(), lambda q: (x @ (q - 0.3)).square().sum()):
        q = torch.zeros(4, dtype=dtype, requires_grad=True)
        assert never_rises(run(kind([q]), partial(loss, q), 20))


@pytest.mark.parametrize(
    "kind", [QuaternionNewton, partial(QuaternionNewton, stochastic=True), QuaternionCG]
)
@pytest.mark.parametrize("error", [ValueError, torch.linalg.LinAlgError, filters.DivergenceError])
def test_trials_that_all_raise_are_that_error(kind, error):
    q, calls = torch.zeros(4, requires_grad=True), itertools.count()
    optimizer = kind([q])

    def loss():
        if next(calls):
            raise error("only once")
        return distance(q)

    with pytest.raises(error, match="only once"):
        optimizer.step(closure_of(optimizer, loss))
    assert not q.any()
    assert not optimizer.state
    assert getattr(optimizer, "last_step", None) is None


@both
def test_trials_that_are_all_nan_are_no_convergence(kind):
    q = torch.zeros(4, requires_grad=True)
    with pytest.raises(RuntimeError, match="no finite loss"):
        run(kind([q]), lambda: distance(q) + (torch.nan if q.any() else 0), 1)


@both
@pytest.mark.parametrize("free", [1.0, 5.0])
def test_a_stop_at_the_domains_edge_is_refused_unless_it_is_the_minimum(kind, free):
    w = torch.tensor([1.0, free], dtype=torch.float64, requires_grad=True)
    with pytest.raises(RuntimeError, match=r"exp\(x\)") if free > 1 else nullcontext():
        run(kind([w]), lambda: 1 + w[0].sqrt() ** 3 + 3 * w[0] + 0.1 * (w[1] - 1) ** 2, 60)
    close(w[0], 0, 1e-9)


@both
def test_a_closure_that_constrains_its_parameters_stops_at_their_minimum(kind):
    q = torch.zeros(4, requires_grad=True)

    def loss():
        q.data.clamp_(max=0.5)
        return distance(q)

    with pytest.warns(UserWarning, match="changes the parameters itself"):
        close(run(kind([q]), loss, 3)[-1], 1.0)


@both
def test_a_loss_that_rounding_makes_flat_is_no_fault(kind):
    q = torch.zeros(4, requires_grad=True)
    with warnings.catch_warnings(action="ignore"):
        run(kind([q]), lambda: ((q + 2**16) - 2**16 - 1.003).square().sum(), 12)
    close(q, [1.003] * 4, 2**-7)


def test_one_batch_with_a_misleading_gradient_is_skipped():
    q = torch.zeros(4, requires_grad=True)
    optimizer = QuaternionNewton([q], stochastic=True)
    with pytest.warns(UserWarning, match="may be no minimum"):
        run(optimizer, lambda: distance(2 * q.detach() - q), 1)
    assert not q.any()
    assert run(optimizer, lambda: distance(q), 30)[-1] < 0.1


@both
def test_a_trial_that_makes_a_filter_diverge_is_shortened(kind):
    x, gain, failures = randn(60, 1, 4), torch.ones((), dtype=torch.float64), []

    def loss():
        try:
            filters.QLMS(1, 1, step=0.05).double()(gain.detach() * x, x)
        except filters.DivergenceError:
            failures.append(float(gain.detach()))
            raise
        return (gain - 50).square()

    before, after = run(kind([gain.requires_grad_()]), loss, 1)
    assert failures
    assert after < before
    assert gain < min(failures)


def library_sine(name, decorate):
    @torch.library.custom_op(f"qtorch_tests::{name}", mutates_args=())
    def sine(x: torch.Tensor) -> torch.Tensor:
        return x.sin()

    sine.register_autograd(
        decorate(lambda ctx, g: g * ctx.saved_tensors[0].cos()),
        setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
    )
    return sine


@pytest.mark.parametrize(
    ("name", "decorate"), [("marked", once_differentiable), ("unmarked", torch.no_grad())]
)
def test_a_library_op_that_differentiates_only_once_is_refused_at_any_step(name, decorate):
    q, sine = randn(4).requires_grad_(), library_sine(name, decorate)
    optimizer = QuaternionNewton([q])
    run(optimizer, lambda: q.sin().sum(), 1)
    for loss in (lambda: sine(q).sum(), lambda: distance(sine(q))):
        with pytest.raises(RuntimeError, match=f"only once differentiable.*qtorch_tests_{name}"):
            run(optimizer, loss, 1)


def test_a_library_op_that_differentiates_twice_takes_the_textbook_step():
    start, sine = randn(4), library_sine("smooth", lambda backward: backward)
    q = start.clone().requires_grad_()
    run(QuaternionNewton([q], damping=0.0), lambda: sine(q).sum(), 1)
    close(q, start + 1 / start.tan())
