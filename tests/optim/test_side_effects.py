"""The state that a closure changes ends as it would under Adam, or the step says why not."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch.nn import functional
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint
from torchmetrics import CatMetric, MaxMetric, MeanMetric, PearsonCorrCoef, RunningMean

from qtorch import filters, nn
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.optim.helpers import closure_of, run, vector
from tests.oracles import close, randn

OPTIMIZERS = {
    "dense": QuaternionNewton,
    "cg": partial(QuaternionNewton, solver="cg", max_cg_iterations=3),
    "fixed": partial(QuaternionNewton, damping=1.0),
    "nonlinear cg": QuaternionCG,
}


class Tracker(torch.nn.Module):
    """Keeps its state in every place but a buffer."""

    def __init__(self):
        super().__init__()
        self.hidden, self.total = None, torch.zeros(())
        self.frozen = torch.nn.Parameter(torch.zeros(()), requires_grad=False)

    def track(self, h):
        mean = h.detach().mean()
        self.hidden = (mean, mean) if self.hidden is None else (self.hidden[0] + mean, mean)
        self.total += mean
        self.frozen.data = self.frozen + mean
        return h + self.hidden[0] * 0

    def state_dict(self):
        return [self.hidden, self.total, self.frozen]


class Averager(torch.nn.Module):
    """One buffer is replaced, and the graph holds another that each call changes in place."""

    def __init__(self, size=1):
        super().__init__()
        self.register_buffer("last", torch.zeros(()))
        self.register_buffer("scale", torch.ones(size))

    def forward(self, h):
        earlier, self.last = self.last, self.last + 1
        return h * self.scale.mul_(1.5)[0] + earlier


# Each case gives a function of a (12, 2, 4) activation, one that reads its state, and the modules
# to name.


def of_module(build, call=torch.nn.Module.__call__, named=False):
    def case():
        module = build().double()
        return partial(call, module), module.state_dict, [module] * named

    return case


def of_tensors(call):
    def case():
        a, b = torch.zeros(2, dtype=torch.float64), torch.ones(2, dtype=torch.float64)
        return lambda h: call(h, a, b), lambda: [a, b], []

    return case


def of_metric(kind, method, named):
    def case():
        metric = kind()
        update = getattr(metric, method)

        def read():
            return [metric.compute(), (named or method == "__call__") and metric.update_count]

        return lambda h: (update(h.detach()), h)[1], read, [metric] * named

    return case


def lent_buffers():
    layer = filters.QLMS(2, 2, 2).double()
    state = copy.deepcopy(dict(layer.named_buffers()))
    call = partial(torch.func.functional_call, layer, state)
    return lambda h: h + call((h.detach(), h.detach())) * 0, lambda: [state, layer.state_dict()], []


def own_generator():
    generator = torch.Generator().manual_seed(0)
    return lambda h: h + torch.rand(4, generator=generator), generator.get_state, []


def by_hand(h, a, b):
    mean = h.detach().mean((0, 2))
    a.data.mul_(0.9).add_(mean)
    a[0] += 1
    torch.add(a, 1, out=a)
    torch.ops.aten.add_.Tensor(a, mean)
    torch._foreach_mul_([b], 1.5)
    return h * b[:, None].clone()


def changed_before_the_call(norm, h):
    norm.running_mean.add_(1)
    return norm(h)


LARGE = 2**16 + 1
REAL_NORM, OUR_NORM = partial(torch.nn.BatchNorm1d, 2), partial(nn.QBatchNorm1d, 2)
CASES = {
    "checkpoint": of_module(REAL_NORM, partial(checkpoint, use_reentrant=False)),
    "ours in a checkpoint": of_module(OUR_NORM, partial(checkpoint, use_reentrant=False)),
    "buffers": of_module(Averager),
    "large buffers": of_module(partial(Averager, LARGE)),
    "buffers by forward": of_module(Averager, Averager.forward),
    "changed before the call": of_module(REAL_NORM, changed_before_the_call),
    "forward": of_module(REAL_NORM, lambda m, h: m.forward(h)),
    "our forward": of_module(OUR_NORM, lambda m, h: m.forward(h)),
    "scripted": of_module(
        lambda: torch.jit.script(REAL_NORM()), lambda m, h: m.forward(h), named=True
    ),
    "traced": of_module(
        lambda: torch.jit.trace(REAL_NORM(), torch.randn(12, 2, 4), check_trace=False),
        lambda m, h: m(h),
    ),
    "trajectory": of_module(
        partial(filters.QLMS, 2, 2, 2), lambda m, h: m.run(h, h.flip(0), trajectory=True).error
    ),
    "filter beside the loss": of_module(
        partial(filters.QLMS, 2, 2, 2), lambda m, h: h + m.forward(h.detach(), h.detach()) * 0
    ),
    "spectral norm": of_module(
        lambda: parametrizations.spectral_norm(torch.nn.Linear(4, 4)), lambda m, h: h @ m.weight
    ),
    "older spectral norm": of_module(
        lambda: torch.nn.utils.spectral_norm(torch.nn.Linear(4, 4)), lambda m, h: m(h)
    ),
    "attributes": of_module(Tracker, Tracker.track, named=True),
    "functional": of_tensors(partial(functional.batch_norm, training=True)),
    "functional instance norm": of_tensors(functional.instance_norm),
    "by hand": of_tensors(by_hand),
    "metric": of_metric(MeanMetric, "update", named=False),
    "named metric": of_metric(MeanMetric, "update", named=True),
    "named metric with a list": of_metric(CatMetric, "update", named=True),
    "called metric with a list": of_metric(CatMetric, "__call__", named=False),
    "functional_call": lent_buffers,
    "generator": own_generator,
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "dense")) for n in OPTIMIZERS]
)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning:torch")
def test_state_advances_as_under_adam(name, case):
    def build(make):
        torch.manual_seed(0)
        layer, x = nn.QLinear(1, 2).double(), randn(12, 1, 4)
        stateful, read, modules = CASES[case]()
        optimizer = make(layer.parameters(), modules=modules)
        closure = closure_of(optimizer, lambda: (stateful(layer(x).tanh()) - x).square().mean())
        return layer, partial(optimizer.step, closure), read

    layer, step, read = build(OPTIMIZERS[name])
    twin, twin_step, twin_read = build(lambda parameters, modules: torch.optim.Adam(parameters))
    for _ in range(2):
        twin.load_state_dict(layer.state_dict())
        before = vector(layer)
        close(step(), twin_step())
        close(read(), twin_read())
        assert not torch.equal(vector(layer), before)


def test_what_a_closure_builds_or_initialises_is_left_alone():
    model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.LazyBatchNorm1d(affine=False))
    x, built, first_weight = torch.randn(20, 3), [], []

    def loss():
        if not built:
            built.append(torch.nn.Linear(3, 2))
            first_weight.append(built[0].weight.detach().clone())
        assert torch.equal(built[0].weight, first_weight[0])
        scratch = torch.from_numpy(torch.ones(LARGE).numpy()).mul_(2)
        target = copy.deepcopy(torch.nn.Tanh())(built[0](x).detach().mul_(scratch[0]))
        return torch.nn.MSELoss()(model(x), target)

    losses = run(QuaternionNewton(model.parameters(), stochastic=False), loss, 4)
    assert losses[-1] < losses[0] / 2
    assert model[1].num_batches_tracked == 4 + 1


def replaced_by_a_metric():
    metric = MaxMetric()
    return lambda q: metric.update(q.detach())


def partly_replaced_by_a_metric():
    metric = PearsonCorrCoef()
    return lambda q: metric.update(q.detach(), q.detach().exp())


def too_large_to_copy(view=lambda t: t):
    total = torch.zeros(LARGE)
    return lambda _: view(total).add_(1)


@pytest.mark.parametrize(
    "build",
    [
        replaced_by_a_metric,
        partly_replaced_by_a_metric,
        too_large_to_copy,
        partial(too_large_to_copy, lambda t: t.data),
    ],
)
def test_state_that_cannot_be_put_back_is_refused(build):
    q, update = torch.arange(4.0, requires_grad=True), build()
    with pytest.raises(RuntimeError, match=r"modules=\[.*buffer"):
        run(QuaternionNewton([q]), lambda: (update(q), q.cosh().sum())[1], 1)
    close(q, [0, 1, 2, 3], 0)


def test_a_changing_tensor_that_the_graph_holds_is_named():
    q, scale = torch.ones(4, requires_grad=True), torch.ones(4)
    with pytest.raises(RuntimeError, match=r"inplace operation(.|\n)*make it a buffer"):
        run(QuaternionNewton([q], solver="cg"), lambda: (q * scale.mul_(1.01)).cosh().sum(), 30)


@pytest.mark.parametrize("transform", [torch.func.jacfwd, torch.func.jacrev])
def test_state_that_is_first_met_inside_a_transform(transform):
    norm, total, q = REAL_NORM().double().eval(), torch.zeros(2), randn(1, 2).requires_grad_()

    def loss():
        slopes = transform(lambda v: (norm(v) + total).sin().sum())(q)
        total.add_(1)
        return slopes.square().sum()

    optimizer = QuaternionNewton([q], stochastic=False)
    optimizer.step(closure_of(optimizer, loss))
    assert optimizer.last_step.accepted
    assert total.tolist() == norm.running_var.tolist() == [1, 1]


@pytest.mark.parametrize("kind", [QuaternionNewton, QuaternionCG])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_named_modules_follow_a_copy_and_stay_out_of_the_state(kind, duplicate):
    q, original = randn(4).requires_grad_(), Tracker()
    optimizer = kind([q], modules=original)
    assert optimizer.state_dict() == kind([q]).state_dict()
    optimizer.load_state_dict(kind([q]).state_dict())
    q, tracker, optimizer = duplicate((q, original, optimizer))
    mean = q.detach().mean()
    optimizer.step(closure_of(optimizer, lambda: tracker.track(q).cosh().sum()))
    close(tracker.hidden[0], mean)
    assert original.hidden is None


@pytest.mark.parametrize("modules", [torch.ones(1), [Tracker(), "metric"], 3])
def test_only_modules_can_be_named(modules):
    with pytest.raises(TypeError, match=r"modules must hold nn\.Modules"):
        QuaternionNewton([torch.ones(4, requires_grad=True)], modules=modules)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_metrics_own_counter_advances_once(name):
    mean, q = RunningMean(window=3), torch.ones(4, requires_grad=True)
    optimizer = OPTIMIZERS[name]([q])
    for value in range(5):

        def loss(value=value):
            mean(torch.tensor(float(value)))
            return (q - 2 * value).cosh().sum()

        optimizer.step(closure_of(optimizer, loss))
    assert mean.compute() == 3


class Annealed(torch.nn.Module):
    """Counts its calls in a number on which its loss depends, and keeps its losses in a list."""

    def __init__(self):
        super().__init__()
        self.q, self.calls, self.losses = torch.nn.Parameter(torch.zeros(4)), 0, []

    def forward(self):
        self.calls += 1
        loss = (self.q - self.calls).square().sum()
        self.losses.append(loss.item())
        return loss


@pytest.mark.parametrize("kind", [partial(QuaternionNewton, stochastic=False), QuaternionCG])
def test_a_modules_numbers_and_lists_advance_once(kind):
    module = Annealed()
    optimizer, losses = kind(module.parameters()), module.losses
    returned = [optimizer.step(closure_of(optimizer, module)).item() for _ in range(4)]
    close(module.q, [4.0] * 4, 1e-3)
    with pytest.raises(KeyError):
        optimizer.step(lambda: {}[module()])
    assert module.losses is losses
    assert (module.calls, losses) == (4, returned)
